"""Table 1 against pandas, and what it hides."""

import itertools
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fedlogit
from fedlogit import InputError
from fedlogit.common.wire.messages import Task
from fedlogit.coordinator.analyses.description.hiding import hidden_lines
from fedlogit.results.table_one import TableOne
from fedlogit.worker.disclosure.policy import Policy
from support.patients import patients, split
from support.simulation import World

LEVELS = {"cp": {"levels": [1, 2, 3, 4]}, "ward": {"levels": ["a", "b", "c"]}, "crp": {}}
QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


def cohort():
    random = np.random.default_rng(5)
    frame = patients().with_columns(
        crp=np.exp(random.normal(2, 1.5, 400)),
        dose=random.gamma(2, 1, 400) * (random.random(400) < 0.6) + np.log(2),
        stamp=1_234_567_891 + random.random(400),
        smoker=(random.random(400) < 0.3).astype(float),
        id=np.arange(400),
    )
    return blank(blank(frame, "crp", range(0, 400, 9)), "ward", range(3, 400, 11))


def blank(frame, name, ids):
    return frame.with_columns(pl.when(~pl.col("id").is_in(list(ids))).then(name).alias(name))


def described(formula, frame, policy=None, **keys):
    world = World(split(frame), policy=policy or Policy(format=2, not_record_numbers=["id"]))
    table = TableOne(world.outcome(formula, describe=True, variables=LEVELS, **keys))
    return table.to_dict(), world


def groups(table, frame):
    rows = pd.DataFrame(frame.to_dict(as_series=False))
    yield table, rows
    for name, group in table["by_outcome"].items():
        yield group, rows[rows.y == int(name)]


def test_every_figure_equals_pandas():
    frame = blank(cohort(), "y", range(5, 400, 40))
    formula = "y ~ rcs(age, 4) * smoker + crp + dose + stamp + factor(cp) + ward"
    table = fedlogit.describe(formula, split(frame), include="sbp > 100").to_dict()
    assert list(table["by_outcome"]) == ["0", "1"]
    for group, rows in groups(table, frame.filter(pl.col("sbp") > 100)):
        assert group["n"] == len(rows)
        assert len(group["variables"]) == 7
        for variable in group["variables"]:
            values = rows[variable["name"]]
            assert variable["missing"] == values.isna().sum()
            if "mean" in variable:
                expected = {"mean": values.mean(), "sd": values.std()}
                expected |= {key: values.quantile(p) for key, p in QUARTILES.items()}
                found = {key: variable[key] for key in expected}
                assert found == pytest.approx(expected, rel=1e-14, abs=1e-7 * values.std())
            else:
                counts = {str(level): n for level, n in values.value_counts().items()}
                assert {each["level"]: each["n"] for each in variable["levels"]} == counts


def test_standardised_differences_equal_their_definitions():
    rows = pd.DataFrame(cohort().to_dict(as_series=False))
    found = fedlogit.describe("y ~ age + smoker + factor(cp)", split(cohort()))
    age, smoker = rows.groupby("y").age, rows.groupby("y").smoker.mean()
    shares = rows.groupby("y").cp.value_counts(normalize=True).unstack().to_numpy()[:, :-1]
    spread = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
    gap = shares[0] - shares[1]
    assert found.standardised_differences == pytest.approx(
        {
            "age": abs(np.diff(age.mean())[0]) / np.sqrt(age.var().mean()),
            "smoker": abs(np.diff(smoker)[0]) / np.sqrt((smoker * (1 - smoker)).mean()),
            "cp": np.sqrt(gap @ np.linalg.inv(spread) @ gap),
        }
    )


def test_under_a_policy_quantiles_are_a_few_ranks_off_and_take_few_exchanges():
    frame = cohort()
    table, world = described("y ~ age + sbp + crp + dose", frame)
    assert table["exchanges"] <= 10
    for group, rows in groups(table, frame):
        for variable, (key, p) in itertools.product(group["variables"], QUARTILES.items()):
            values = np.sort(rows[variable["name"]].dropna())
            at = round(p * (len(values) - 1))
            assert values[at - 7] - 1e-6 <= variable[key] <= values[at + 7] + 1e-6
    assert table["variables"][0]["median"] == frame["age"].median()

    crp = np.sort(frame["crp"].drop_nulls())
    edges = {True: [], False: []}
    for request in (r for seen in world.sent(Task) for r in seen.message.requests):
        if request.function == "values_below" and (asked := request.arguments)["variable"] == 2:
            edges[asked["by_class"]] += list(asked["edges"] / 10 ** asked["decimals"])
    assert np.diff([0, *crp.searchsorted(np.unique(edges[True])), len(crp)]).min() >= 5
    # Nothing closes in on the smallest value, or on the largest.
    cuts = np.unique(edges[False])
    assert cuts[cuts > crp[0]][0] - cuts[cuts <= crp[0]][-1] > crp[1] - crp[0]
    assert not ((cuts > crp[-2]) & (cuts < crp[-1])).any()


def counts(group, index=0):
    variable = group["variables"][index]
    return [variable["missing"], *(each["n"] for each in variable["levels"])]


def test_a_small_level_is_hidden_with_another():
    frame = cohort().with_columns(
        cp=pl.when(pl.col("id") < 2).then(4).otherwise(pl.col("cp") % 3 + 1)
    )
    table, _ = described("y ~ cp", frame)
    for group in table, *table["by_outcome"].values():
        assert [n is None for n in counts(group)] == [False, True, False, False, True]
    assert table["standardised_differences"] == {"cp": None}


def test_a_small_cell_of_one_outcome_is_hidden_in_both():
    chosen = cohort().filter(y=0)["id"][:20].to_list() + cohort().filter(y=1)["id"][:1].to_list()
    table, _ = described("y ~ smoker", cohort().with_columns(smoker=pl.col("id").is_in(chosen) * 1))
    assert counts(table) == [0, 379, 21]
    for group in table["by_outcome"].values():
        assert counts(group) == [0, None, None]
        assert group["variables"][0]["mean"] is None


def test_no_hidden_cell_follows_from_the_margins():
    for cells in itertools.product([0, 1, 2, 3, 9], repeat=6):
        table = np.reshape(cells, (3, 2))
        margins = np.concatenate([table.sum(axis=0), table.sum(axis=1)])
        if ((margins > 0) & (margins < 3)).any():
            continue
        hidden = hidden_lines(table, 3)
        shown, rest = np.delete(table, list(hidden), axis=0), table[list(hidden)]
        assert not ((shown > 0) & (shown < 3)).any()
        # With two lines and two columns that hold rows, another table has the same margins.
        assert not hidden or (rest.any(axis=1).sum() > 1 and rest.sum(axis=0).min() >= 3)


def test_few_missing_values_do_not_show_in_the_digits_of_a_mean():
    table, _ = described("y ~ sbp", blank(cohort(), "sbp", [7]))
    for group in table, *table["by_outcome"].values():
        (variable,) = group["variables"]
        assert variable["missing"] is None
        assert variable["mean"] == round(variable["mean"]) == pytest.approx(138, abs=3)


def test_a_value_that_one_patient_has_is_never_summed():
    frame = cohort().with_columns(dose=(pl.col("id") == 7) * 35.5)
    table, world = described("y ~ dose", frame)
    assert table["variables"][0] == {
        "name": "dose", "missing": 0, **dict.fromkeys(["mean", "sd", *QUARTILES])
    }  # fmt: skip
    asked = {r.function for seen in world.sent(Task) for r in seen.message.requests}
    assert not asked & {"table_sums", "values_below"}


def test_one_row_without_an_outcome_is_left_out_and_a_rare_outcome_is_not_split():
    table, _ = described("y ~ age", blank(cohort(), "y", [7]))
    assert table["n"] == sum(group["n"] for group in table["by_outcome"].values()) == 399
    assert table["flow"] == [{"step": "all rows", "n": None}, {"step": "with an outcome", "n": 399}]
    table, _ = described("y ~ age", cohort().with_columns(y=(pl.col("id") < 2) * 1))
    assert (table["n"], table["by_outcome"]) == (400, {})


def test_two_tables_cannot_differ_by_a_patient():
    for first, second in (
        ({"include": ["id < 300"]}, {"include": ["id < 301"]}),
        ({"formula": "y ~ I(id < 300)"}, {"formula": "y ~ I(id < 301)"}),
        *[
            (
                {"formula": "y ~ id", "variables": _up_to(299)},
                {"formula": "y ~ id", "variables": _up_to(300)},
            )
        ],
    ):
        world = World(split(cohort()), policy=Policy(format=2, not_record_numbers=["id"]))
        world.outcome(**{"formula": "y ~ sbp", "describe": True, "name": "one"} | first)
        world.submit(**{"formula": "y ~ sbp", "describe": True, "name": "two"} | second)
        world.run()
        assert world.result("two") is None
        assert "approv" in str(world.record("two").waiting)


def _up_to(last):
    return {"id": {"range": [0, last], "out_of_range": "missing"}}


def test_the_table_is_written_for_a_manuscript(tmp_path):
    frame = cohort().with_columns(ward=pl.col("ward").replace("a", "<b>=a"))
    table = fedlogit.describe("status ~ age + ward", split(frame), include=["age >= 40"])
    rows = frame.filter(pl.col("age") >= 40)
    lines = table.to_frame().rows()
    assert table.to_frame().columns[1:] == ["Overall", "status: alive", "status: dead", "SMD"]
    assert lines[1][:2] == ("age, mean (SD)", f"{rows['age'].mean():.1f} ({rows['age'].std():.1f})")
    share = (rows["ward"] == "b").sum(), 100 * (rows["ward"] == "b").mean()
    assert lines[5][1] == "{} ({:.1f})".format(*share)
    assert "age >= 40" in repr(table)
    table.report(tmp_path / "table.html")
    assert "&lt;b&gt;=a" in (tmp_path / "table.html").read_text()
    assert json.loads(table.to_json())["n"] == table.n == len(rows)


def test_a_linear_outcome_is_a_variable_and_cbind_is_refused():
    table = fedlogit.describe("sbp ~ age", split(cohort()), family="gaussian")
    assert ([each.name for each in table.variables], table.by_outcome) == (["sbp", "age"], {})
    with pytest.raises(InputError, match="describe does not go with cbind"):
        fedlogit.describe("cbind(a, b) ~ age", [])
