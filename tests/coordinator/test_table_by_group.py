"""Table 1 by any number of groups, weighted, with tests, and what it hides."""

import itertools

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import linprog
from statsmodels.stats.oneway import anova_oneway

import fedlogit
from fedlogit.common.errors import FedlogitError
from fedlogit.coordinator.analyses.description.suppression import hidden_cells
from fedlogit.results.table_one import load_result_or_table
from fedlogit.worker.disclosure.policy import UNRESTRICTED
from support.simulation import World

FORMAT_3 = {"format": 3, "min_cell": 5}


def cohort(n=300):
    draw = np.random.default_rng(5)
    return pd.DataFrame({
        "y": draw.integers(2, size=n), "kind": draw.choice(["p", "q", "r"], n),
        "age": np.where(np.arange(n) % 11, draw.normal(60, 9, n).round(), np.nan),
        "arm": pd.Series(draw.choice(["a", "b", "c"], n)).where(np.arange(n) % 13 > 0),
        "w": draw.integers(0, 4, n), "centre": np.arange(n) % 3,
    })  # fmt: skip


ROWS = cohort()


def sites(rows=ROWS):
    return {f"s{i}": own for i, own in rows.groupby("centre")}


def assert_describes(group, rows):
    found = {each.name: each for each in group.variables}
    age, kind = found["age"], found["kind"]
    assert (group.n, age.missing) == (len(rows), rows.age.isna().sum())
    wanted = [rows.age.mean(), rows.age.std(), *rows.age.quantile([0.25, 0.5, 0.75])]
    assert [age.mean, age.sd, age.q1, age.median, age.q3] == pytest.approx(wanted)
    assert {each.level: each.n for each in kind.levels} == rows.kind.value_counts().to_dict()


@pytest.mark.parametrize("weights", [None, "w"])
def test_groups_are_those_of_the_pooled_rows(weights, tmp_path):
    table = fedlogit.describe("y ~ age + kind", sites(), by="arm", weights=weights, p_values=True)
    rows = ROWS.loc[ROWS.index.repeat(ROWS.w)].reset_index() if weights else ROWS
    assert list(table.by_group) == ["a", "b", "c"]
    assert_describes(table, rows)
    for level, group in table.by_group.items():
        assert_describes(group, rows[rows.arm == level])
    welch = anova_oneway([own.age.dropna() for _, own in rows.groupby("arm")])
    pearson = stats.chi2_contingency(pd.crosstab(rows.kind, rows.arm), correction=False)
    tests = table.p_values["age"], table.p_values["kind"]
    assert tests == pytest.approx((welch.pvalue, pearson.pvalue))
    table.save(tmp_path / "table.json")
    assert load_result_or_table(tmp_path / "table.json").summary() == table.summary()
    table.report(tmp_path / "table.md")
    assert "Welch" in (tmp_path / "table.md").read_text()


def test_weights_by_outcome_and_without_any_split():
    rows = ROWS.loc[ROWS.index.repeat(ROWS.w)]
    table = fedlogit.describe("y ~ age + kind", sites(), weights="w")
    assert_describes(table.by_outcome["1"], rows[rows.y == 1])
    assert_describes(fedlogit.describe("age ~ kind", sites(), weights="w", family="gaussian"), rows)


def test_a_table_by_site_needs_consent():
    table = fedlogit.describe("y ~ age + kind", sites(), by="site")
    assert_describes(table.by_group["s1"], ROWS[ROWS.centre == 1])
    for policy in {"format": 1}, {"format": 2}, FORMAT_3, FORMAT_3 | {"allow_own_figures": False}:
        with pytest.raises(FedlogitError, match=r"own figures|Table 1 by group"):
            fedlogit.describe("y ~ age", sites(), by="site", policy=policy)


def test_a_plan_and_its_rehearsal():
    analysis = {"formula": "y ~ age + kind", "describe": True, "by": "arm", "weights": "w"}
    plan = {"name": "p", "purpose": "Test", "analyses": {"one": analysis}}
    table = fedlogit.run(plan, sites(), policy=FORMAT_3)["one"]
    assert table.by_group["b"].n == ROWS.w[ROWS.arm == "b"].sum()
    assert fedlogit.run(plan, simulate=True)["one"].by_group


def test_a_small_group_has_no_column_and_does_not_follow_by_subtraction():
    rows = ROWS.assign(arm=ROWS.arm.fillna("a"))
    rows.loc[:1, "arm"] = "rare"
    table = fedlogit.describe("y ~ age + kind", sites(rows), by="arm", policy=FORMAT_3)
    assert list(table.by_group) == ["a", "b", "c"]
    assert table.n == len(rows) - 2
    assert len(rows) not in [step.n for step in table.flow]
    assert table.variables[1].mean == pytest.approx(rows.age[2:].mean())
    assert any("`rare`" in warning for warning in table.warnings)


def with_one_unknown_outcome():
    counts = {("p", 0): 413, ("p", 1): 58, ("p", None): 1, ("q", 0): 130, ("q", 1): 20}
    counts |= {("q", None): 8, ("r", 0): 150, ("r", 1): 25}
    rows = pd.DataFrame(
        [cell for cell, n in counts.items() for _ in range(n)], columns=["kind", "y"]
    )
    return rows.assign(centre=rows.index % 3, age=np.where(rows.index == 471, 99, rows.index % 40))


def test_one_patient_without_an_outcome_hides_no_cell_of_the_outcomes():
    given = sites(with_one_unknown_outcome())
    table = fedlogit.describe("y ~ kind", given, policy=FORMAT_3)
    counts = [[each.n for each in own.variables[0].levels] for own in table.by_outcome.values()]
    assert counts == [[413, 130, 150], [58, 20, 25]]
    assert [each.n for each in table.variables[0].levels] == [None, None, 175]
    assert "among patients who have no outcome" in " ".join(table.summary().split())
    frozen = fedlogit.describe("y ~ kind", given, policy={"format": 2, "min_cell": 5})
    assert frozen.by_outcome["0"].variables[0].levels[0].n is None


def test_the_mean_of_a_few_does_not_follow_by_subtraction():
    rows = with_one_unknown_outcome()
    rows.loc[rows.y.isna() & (rows.index != 471), "age"] = np.nan
    table = fedlogit.describe("y ~ age", sites(rows), policy=FORMAT_3)
    assert table.variables[0].mean is None
    assert table.variables[0].median == rows.age.median()
    assert table.by_outcome["1"].variables[0].mean == pytest.approx(rows.age[rows.y == 1].mean())


def reach(counts, known, cell):
    """The least and the most that a linear program finds for a cell, given those that are known."""
    lines, columns = counts.shape
    unit = np.eye(counts.size).reshape(lines, columns, -1)
    sums = [*unit.sum(axis=0), *(unit[:, 0] - unit[:, 1:].sum(axis=1)), *unit[known]]
    sums = np.array(sums)
    ends = (linprog(sign * unit[cell], A_eq=sums, b_eq=sums @ counts.ravel()) for sign in (1, -1))
    return [abs(end.fun) for end in ends]


def test_no_hidden_cell_follows_from_those_that_are_shown():
    draw, least, protected = np.random.default_rng(0), 5, 0
    for lines, columns, has_rest in itertools.product((2, 4), (2, 3), (0, 1, 1)):
        inner = draw.choice([0, 1, 3, 9, 40, 60, 200], (lines, columns + 1))
        inner[0] += least
        inner[:, -1] *= has_rest
        hidden = hidden_cells(inner[:, :-1], least, inner[:, -1])
        counts = np.column_stack([inner.sum(axis=1), inner])
        known = np.column_stack([~hidden, np.zeros(lines, bool)])
        small = (counts > 0) & (counts < least)
        assert small.any() or not hidden.any()
        for cell in map(tuple, np.argwhere(small | np.pad(hidden, ((0, 0), (0, 1))))):
            low, high = reach(counts, known, cell)
            assert high - low > 0.99
            assert high > least - 0.01 or not small[cell]
            protected += 1
    assert protected > 30


def test_a_table_compares_the_value_labels_in_no_further_exchange(tmp_path):
    def run(formula, *labels):
        files = {f"s{i}": tmp_path / f"s{i}.dta" for i in range(2)}
        for file, own in zip(files.values(), labels, strict=True):
            rows = ROWS[["y", "age"]].assign(sex=ROWS.w % 2)
            pyreadstat.write_dta(rows, file, variable_value_labels={"sex": dict(enumerate(own))})
        world = World(files, policy=UNRESTRICTED)
        world.submit(formula=formula, describe=True)
        world.run()
        return world

    opposite = run("y ~ sex", ["male", "female"], ["female", "male"]).record().as_error()
    assert "same value labels for `sex`, but on different codes" in str(opposite)
    reworded = run("y ~ sex", ["no", "yes"], ["left", "right"]).result()
    assert any("value labels for `sex` differ" in warning for warning in reworded.warnings)
    assert reworded.exchanges <= 3


def test_propensity_weights():
    rows = ROWS.dropna().assign(arm=lambda own: 1 * (own.arm == "a"))
    score = smf.logit("arm ~ age + kind", rows).fit(disp=False).predict(rows)
    treated, weights = rows[rows.arm == 1], 1 / score[rows.arm == 1]
    analysis = {"formula": "y ~ age + kind + arm", "effect": True, "treatment": "arm"}
    plan = {"name": "p", "purpose": "Test", "analyses": {"one": analysis}}
    found = fedlogit.run(plan, sites(rows))["one"]
    age, *kinds = (each.treated for each in found.characteristics)
    mean, n = np.average(treated.age, weights=weights), len(treated)
    variance = np.average((treated.age - mean) ** 2, weights=weights) * n / (n - 1)
    assert (age.mean, age.sd) == pytest.approx((mean, variance**0.5))
    shares = weights.groupby(treated.kind).sum() / weights.sum()
    assert [each.mean for each in kinds] == pytest.approx(shares.tolist())
    assert "after weighting" in found.summary()
    rows.loc[rows.index[(rows.kind == "r") & (rows.arm == 0)][3:], "kind"] = "q"
    found = fedlogit.run(plan, sites(rows), policy=FORMAT_3)["one"]
    assert sum(each.control is None for each in found.characteristics) == 2
