"""`include` and its flow, knots at pooled quantiles, and counts as the outcome."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit import InputError
from fedlogit.common.disclosure.plain import shape_concerns
from fedlogit.common.formulas.conditions import narrowing, parse_condition
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support.data import shared
from support.patients import patients, split
from support.simulation import World

ID = pl.int_range(pl.len())
FRAME = patients().with_columns(
    id=ID, sbp=pl.when(ID % 13 > 0).then("sbp"), sex=pl.when(ID % 17 > 0).then("sex")
)
SITES = split(FRAME)
INCLUDE = ["age >= 40", "sex == 'female' | ward %in% c('a', 'b')"]
ADULTS = FRAME.filter(pl.col("age") >= 40)
CHOSEN = ADULTS.filter((pl.col("sex") == "female") | pl.col("ward").is_in(["a", "b"]))
USED = CHOSEN.drop_nulls("sbp")
FLOW = list(
    zip(
        ["all rows", *INCLUDE, "complete rows"],
        map(len, (FRAME, ADULTS, CHOSEN, USED)),
        strict=True,
    )
)
LEVELS = {"sex": {"levels": ["female", "male"]}, "cp": {"levels": [1, 2, 3, 4]}}
MODEL = fedlogit.fit("y ~ age", SITES, evaluate=False)


def steps(result):
    return [(each.step, each.n) for each in result.flow]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (fedlogit.fit, {}),
        (fedlogit.fit, {"method": "explorer"}),
        (fedlogit.select, {"force": ["age", "sbp"], "method": "explorer"}),
        (fedlogit.extend, {"external": MODEL, "estimator": "cspml"}),
        (
            fedlogit.extend,
            {
                "external": lambda rows: rows["age"] / 100,
                "markers": "sbp",
                "replicates": 1,
                "imputations": 2,
            },
        ),
    ],
)
def test_every_method_uses_the_included_rows(function, options):
    sites = {"all": FRAME}
    found = function("y ~ age + sbp", sites, include=INCLUDE, **options)
    assert steps(found) == FLOW
    assert (found.n, found.dropped.by_variable) == (len(USED), {"sbp": len(CHOSEN) - len(USED)})
    expected = function("y ~ age + sbp", {"all": USED}, **options)
    assert found.params == pytest.approx(expected.params, rel=1e-6)
    assert found.auc == pytest.approx(expected.auc)
    assert INCLUDE[1] in found.summary()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a != 1", [0, 1, 0, 0]),
        ("!(a %in% 1)", [0, 1, 0, 0]),
        ("a == 1 | b == 1", [1, 0, 1, 0]),
        ("!(a == 1 & b == 1)", [0, 1, 0, 1]),
        ("is.na(a) | log(a) < 1", [1, 0, 1, 1]),
    ],
)
def test_an_unknown_answer_fails_a_condition(text, expected):
    columns = {"a": np.array([1, 0, np.nan, np.nan]), "b": np.array([np.nan, 0, 1, 0])}
    (kept,) = narrowing([parse_condition(text)], {}, columns)
    assert kept.tolist() == expected


@pytest.mark.parametrize("variables", [{}, LEVELS])
def test_a_level_that_is_ruled_out_has_no_coefficient(variables):
    found = fedlogit.fit("y ~ C(cp)", SITES, include="cp > 1", variables=variables)
    expected = fedlogit.fit("y ~ C(cp)", [FRAME.filter(pl.col("cp") > 1)])
    assert found.params == pytest.approx(expected.params)
    assert not found.warnings
    assert fedlogit.validate(found, SITES, include="cp > 1").auc == pytest.approx(found.auc)
    with pytest.raises(InputError, match="level that the model does not have"):
        found.predict(FRAME)
    whole = fedlogit.fit("y ~ C(cp)", SITES)
    subgroup = fedlogit.validate(whole, SITES, include="cp != 1")
    assert subgroup.auc == pytest.approx(found.auc)


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("age = 40", "a comparison is `==`"),
        ("age", "must compare"),
        ("age > 40 and sbp > 1", "write `&`"),
        ("sex == 'femal'", "did you mean `female`"),
        ("sex == 'female'", "one level"),
        ("y == 1", "is on the outcome"),
        ("agee > 1", "Did you mean `age`"),
        ("age > 200", "no site has a row that meets"),
    ],
)
def test_a_bad_condition_is_named(condition, cause):
    with pytest.raises(InputError, match=cause):
        fedlogit.fit("y ~ age + sex", SITES, include=condition, variables=LEVELS)


@pytest.mark.parametrize("policy", [Policy(), Policy(format=2, not_record_numbers=["id"])])
def test_a_step_that_removes_few_rows_is_merged_with_the_one_before(policy):
    world = World(SITES, policy=policy)
    found = world.outcome("y ~ age", include=["age >= 40", "id != 1", "cp > 1"])
    n = len(ADULTS)
    assert [step.n for step in found.flow] == [400, None, n - 1, found.n]
    assert found.n == len(ADULTS.filter(pl.col("cp") > 1, pl.col("id") != 1))


def test_two_flows_cannot_differ_by_a_patient():
    """Both end with the same rows, but the counts before would give patient 300's age away."""
    world = World(SITES, policy=Policy(format=2, not_record_numbers=["id"]))
    world.outcome("y ~ cp", name="one", include=["id < 300 & age >= 30", "id < 250"])
    world.submit("y ~ cp", name="two", include=["id < 301 & age >= 30", "id < 250"])
    world.run()
    assert "approv" in str(world.record("two").waiting)
    assert world.result("two") is None or world.result("two").flow[1].n is None


@pytest.mark.parametrize(
    ("plain", "right", "include"),
    [
        (True, "I(s == 'f') + I(cp %in% 1:6) + cut(a, c(0, 5, 9)) + rcs(log(b), 1:4)", "!is.na(a)"),
        (
            True,
            "pmin(pmax(a - 60, 0), 9) + ifelse(b > 1, 1, 0)",
            "a > 1 & (b < 1 | b > 5) & s != 'f'",
        ),
        (False, "ifelse(a > 1, b, 0)", "a > 1"),
        (False, "I(a > 1 & b > 1)", "a > 1"),
        (False, "pmin(a, b)", "a > 1"),
        (False, "cut(a * b, 1:3)", "a > 1"),
        (False, "rcs(exp(a), 1:3)", "a > 1"),
        (False, "cut(a, 1:20)", "a > 1"),
        (False, "a", "id != 17 | b > 140"),
        (False, "a", "a * 1e9 > b"),
    ],
)
def test_which_are_plain(plain, right, include):
    assert (not shape_concerns(Study(formula=f"y ~ {right}", include=[include]))) == plain


@pytest.mark.parametrize(
    "right",
    [
        "I(id == '17')",
        "I(id %in% c(17, 400))",
        "cut(id, c(-1, 16, 17, Inf))",
        "pmin(pmax(id, 16), 17.5)",
        "rcs(id, c(16.2, 17.1, 17.9))",
        "ifelse(id > 16 & id < 18, 1, 0)",
    ],
)
def test_new_terms_cannot_single_out_a_patient(right):
    with pytest.raises(fedlogit.FedlogitError, match="min_cell"):
        World(SITES, policy=Policy(format=2, not_record_numbers=["id"])).outcome(
            f"age ~ {right}", family="gaussian"
        )


def test_a_paper_on_the_heart_data_needs_no_approval():
    frame = shared("heart_disease")
    sites = {f"s{i}": rows for i, rows in enumerate(frame.partition_by("site"))}
    world = World(sites, policy=Policy(format=2, not_record_numbers=["id"]))
    variables = {"cp": LEVELS["cp"], "restecg": {"levels": [0, 1, 2]}}
    keys = {"include": ["age >= 40", "cp != 1"], "variables": variables}
    every = "age + sex + cp + trestbps + chol + fbs + restecg + thalach + exang + oldpeak"
    table = world.outcome(f"disease ~ {every}", name="table", describe=True, **keys)
    included = frame.filter(pl.col("age") >= 40, pl.col("cp") != 1)
    assert [step.n for step in table.flow] == [920, 840, len(included)]
    for number, right in enumerate(
        [
            "age + sex + cp",
            "rcs(age, 4) + sex",
            "cut(age, c(0, 50, 60, 99)) + I(cp == 4)",
            "age + pmin(thalach, 160) + exang",
        ]
    ):
        found = world.outcome(f"disease ~ {right}", name=f"m{number}", **keys)
        assert found.flow[:3] == table.flow
        assert found.flow[-1].n == found.n == len(included) - found.dropped.rows


def test_knots_and_the_test_of_non_linearity_equal_rms():
    """lrm(y ~ rcs(age, 4) * sex + rcs(sbp, 3)) and its anova(), on `patients`."""
    found = fedlogit.fit("y ~ rcs(age, 4) * sex + rcs(sbp, 3)", split(patients()))
    age, sbp = "rcs(age, c(32, 48, 64, 80))", "rcs(sbp, c(99, 138, 177))"
    assert found.formula == f"y ~ {age} + sex + {sbp} + {age}:sex"
    tests = {each.term: (each.statistic, each.df) for each in found.nonlinearity_tests}
    assert tests == {
        age: pytest.approx((36.918363627653, 4)),
        sbp: pytest.approx((0.002625068065, 1)),
    }


def test_knots_are_placed_for_explorer_and_a_selection():
    world = World(SITES)
    found = world.outcome(
        "y ~ rcs(age, 3) + cp", method="explorer", select={"force": ["rcs(age,3)"]}
    )
    assert found.selected[0] == "rcs(age, c(35, 56, 77))"
    assert any("quantiles" in line for line in found.shared)
    with pytest.raises(InputError, match="too few different values"):
        fedlogit.fit("age ~ rcs(y, 3)", SITES, family="gaussian")


def test_counts_as_the_outcome_equal_a_row_for_each_patient():
    table = patients().group_by("age", "ward", maintain_order=True).agg(d=pl.sum("y"), n=pl.len())
    found = fedlogit.fit("cbind(d, n - d) ~ age + ward", split(table), include="age > 35")
    expected = fedlogit.fit("y ~ age + ward", split(patients()), include="age > 35")
    assert found.params == pytest.approx(expected.params, rel=1e-9)
    assert found.std_errors == pytest.approx(expected.std_errors, rel=1e-9)
    assert (found.total_weight, found.events) == (expected.n, expected.events)
    assert found.auc == pytest.approx(expected.auc)
    assert found.flow[-1].n == found.n
    assert fedlogit.validate(found, split(table)).total_weight == 400
    with pytest.raises(InputError, match=r"`d - n` is -., a count that is not"):
        fedlogit.fit("cbind(d, d - n) ~ age", split(table))


@pytest.mark.parametrize(
    ("right", "differs"),
    [("I(age > 60):sbp", True), ("0 + I(age > 60)", True), ("I(cp > 2) * sbp", False)],
)
def test_a_comparison_that_r_would_code_otherwise_is_warned_of(right, differs):
    found = fedlogit.fit(f"y ~ {right}", SITES, evaluate=False)
    assert any("In R" in warning for warning in found.warnings) == differs
