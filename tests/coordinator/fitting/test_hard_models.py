"""Models that have no estimate are named as such, and awkward ones still get the right one."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.intake.loading import load_model
from fedlogit.common.wire.messages import Task
from support.cohorts import FORMULA, cohort, dealt, errors, estimates, pooled
from support.simulation import World

STARTS = pytest.mark.parametrize("start", ["warm", "zero"])


def fit(formula, frame, **options):
    return fedlogit.fit(formula, sites=dealt(frame, 2), evaluate=False, **options)


@STARTS
@pytest.mark.parametrize(
    "x", [[1, 2, 3, 4, 5, 6], [1, 2, 3, 3, 5, 6]], ids=["complete", "quasi-complete"]
)
def test_separation_by_a_number(x, start):
    frame = pl.DataFrame({"x": x, "y": [0, 0, 0, 1, 1, 1]})
    with pytest.raises(fedlogit.SeparationError, match=r"`x`.*--firth"):
        fit("y ~ x", frame, start=start)


@STARTS
@pytest.mark.parametrize("coding", [(0, 1), (2.5, 7)])
def test_every_exposed_patient_is_a_case(coding, start):
    exposed = (pl.col("y") == 1) & (pl.int_range(400) % 9 == 0)
    frame = cohort(400).with_columns(e=pl.when(exposed).then(coding[1]).otherwise(coding[0]))
    with pytest.raises(fedlogit.SeparationError, match=r"by `e`, so"):
        fit(f"{FORMULA} + e", frame, start=start)


@STARTS
def test_a_reference_level_without_events(start):
    group = pl.Series(["b", "c"] * 200)
    spared = (pl.col("y") == 0) & (pl.int_range(400) % 9 == 0)
    frame = cohort(400).with_columns(g=pl.when(spared).then(pl.lit("a")).otherwise(group))
    with pytest.raises(fedlogit.SeparationError, match=r"`g\[T.b\]`, `g\[T.c\]`"):
        fit("y ~ x1 + g", frame, start=start)


@STARTS
def test_separation_by_a_combination(start):
    frame = cohort(300).with_columns(y=(pl.col("x1") + 8 * pl.col("x2") > 60).cast(int))
    with pytest.raises(fedlogit.SeparationError, match="`x1`, `x2`"):
        fit(FORMULA, frame, start=start)


@pytest.mark.parametrize(("term", "most"), [("e", 2), ("far", 3)])
def test_plain_separation_is_told_at_once(term, most):
    """Each exchange may cost a day."""
    y, row = pl.col("y"), pl.int_range(400)
    world = World(dealt(cohort(400).with_columns(e=y * (row % 9 == 0), far=y + row / 4000), 2))
    with pytest.raises(fedlogit.FitError, match="separation"):
        world.outcome(f"y ~ {term}")
    assert world.sent(Task)[-1].message.exchange <= most


@pytest.mark.parametrize(("term", "state"), [("rare", "failed"), ("twice", "blocked")])
def test_explorer_once_every_site_has_answered_in_vain(term, state):
    frame = cohort(100).with_columns(twice=2 * pl.col("x1"), rare=(pl.int_range(100) < 2) * 1)
    world = World(dealt(frame, 2))
    world.submit(f"y ~ x1 + {term}", method="explorer")
    world.run()
    assert world.record().state == state


def test_explorer_says_when_only_the_prior_holds_a_term():
    frame = cohort(400).with_columns(e=(pl.col("y") * (pl.int_range(400) % 9 == 0)))
    result = fit(f"{FORMULA} + e", frame, method="explorer")
    assert any("The prior, not the data, holds `e`" in warning for warning in result.warnings)
    assert fit(FORMULA, frame, method="explorer").warnings == []


ALIASED = [
    ("y ~ x1 + x2 + total", "`total` is a linear combination of `x1`, `x2`"),
    ("y ~ x1 + x3 + other", "`other` is a linear combination of .*`x3`"),
    ("y ~ x1 + fixed", "`fixed` is constant"),
]


def with_aliases():
    return cohort(200).with_columns(
        total=pl.col("x1") + pl.col("x2"), other=1 - pl.col("x3"), fixed=0.1
    )


@pytest.mark.parametrize(
    "options", [{}, {"start": "zero"}, {"family": "gaussian"}, {"method": "explorer"}], ids=str
)
@pytest.mark.parametrize(("formula", "message"), ALIASED)
def test_aliased_terms_are_named(formula, message, options):
    with pytest.raises(fedlogit.InputError, match=f"aliased terms: {message}"):
        fit(formula, with_aliases(), **options)


def test_a_real_prior_makes_aliased_terms_estimable():
    result = fit(ALIASED[0][0], with_aliases(), method="explorer", prior_variance=1)
    assert any(ALIASED[0][1] in warning for warning in result.warnings)


@pytest.mark.parametrize(("method", "tolerance"), [("glore", 1e-7), ("explorer", 1e-4)])
def test_years_costs_and_concentrations_in_one_model(method, tolerance):
    plain = cohort(500)
    awkward = plain.with_columns(
        x1=1e8 + 1e3 * pl.col("x1"), x2=1e-7 * pl.col("x2"), x3=2023 + pl.col("x3")
    )
    expected, result = (fit(FORMULA, frame, method=method) for frame in (plain, awkward))
    units, se = np.array([1e3, 1e-7, 1]), errors(expected)[1:]
    assert np.abs((estimates(result)[1:] * units - estimates(expected)[1:]) / se).max() < tolerance
    np.testing.assert_allclose(errors(result)[1:] * units, se, rtol=tolerance)
    np.testing.assert_allclose(result.predict(awkward), expected.predict(plain), atol=1e-5)


@pytest.mark.parametrize("method", ["glore", "explorer"])
def test_an_undefined_term_is_named_with_its_site_and_row(method):
    with pytest.raises(fedlogit.InputError, match=r"site s\d: .*row \d+: the term `log\(x3\)`"):
        fit("y ~ log(x3)", cohort(50), method=method)


def test_an_outcome_that_never_varies():
    with pytest.raises(fedlogit.InputError, match="`y` is the same in every row"):
        fit(FORMULA, cohort(50).with_columns(y=0))


def test_few_events_for_each_term_give_a_warning():
    assert any("under 10 for each of the 3 terms" in w for w in fit(FORMULA, cohort(50)).warnings)


@STARTS
@pytest.mark.parametrize("level", [8, 20, -20])
def test_an_offset_far_from_zero(level, start):
    frame = cohort(400).with_columns(o=level + pl.col("x3") / 2)
    result = fit("y ~ x1 + offset(o)", frame, start=start)
    expected = pooled("y ~ x1", frame, offset=frame["x3"].to_numpy() / 2)
    np.testing.assert_allclose(estimates(result), expected.params - [level, 0], rtol=1e-9)
    assert result.rounds <= (8 if start == "warm" else 16)
    assert fedlogit.select("y ~ x1 + offset(o)", dealt(frame, 2)).selected == ["x1"]


def test_an_extreme_value_never_gives_a_wrong_standard_error():
    frame = cohort(400).with_columns(pl.col("x1") / 50)
    frame[int(frame["y"].arg_max()), "x1"] = 999_999_999
    with pytest.raises(fedlogit.FitError, match="extreme values"):
        fit("y ~ x1", frame, start="zero")


def table_of_patients():
    rows = cohort(8000).with_columns(x2=(pl.col("x1") // 15).clip(2, 4)).drop("x1")
    return rows, rows.group_by(pl.all(), maintain_order=True).len("w")


def test_a_table_of_counts_has_the_auc_of_its_patients():
    rows, table = table_of_patients()
    expected = fedlogit.fit("y ~ x2 + x3", rows)
    assert fedlogit.fit("y ~ x2 + x3", table, weights="w").auc == pytest.approx(expected.auc)
    rough = fedlogit.fit("y ~ x2 + x3", dealt(table, 2), weights="w", policy={"min_rows": 1})
    assert any("The AUC may be off" in warning for warning in rough.warnings)
    assert rough.evaluation.auc_conf_low < expected.auc < rough.evaluation.auc_conf_high


def test_a_saved_models_size_is_the_patients_that_it_was_fitted_on():
    rows, table = table_of_patients()
    weighted = fedlogit.fit("y ~ x2 + x3", table, weights="w")
    assert (weighted.n, load_model(weighted.to_dict()).n) == (12, 8000)
    assert load_model(fedlogit.validate(weighted, rows[:300]).to_dict()).n is None


def test_explorer_warns_of_near_separation():
    """As in the iris data, where two flowers keep the estimates finite."""
    frame = cohort(150).sort("x1").with_columns(y=(pl.int_range(150) >= 100) * 1)
    frame[99, "y"], frame[101, "y"] = 1, 0
    result = fit("y ~ x1", frame.sample(fraction=1, shuffle=True, seed=0), method="explorer")
    assert any("nearly separates" in warning for warning in result.warnings)
