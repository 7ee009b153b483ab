"""`fedlogit run`, on files and as a rehearsal."""

import json

import polars as pl
import pytest

import fedlogit
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.data import cli

FRAME = cohort(450)
PLAN = f"""
name = "paper"
purpose = "Is x3 harmful?"
[analyses.table]
formula = "{FORMULA}"
describe = true
[analyses.main]
formula = "{FORMULA}"
[analyses.two_sites]
like = "main"
sites = ["s0", "s2"]
[analyses.typo]
formula = "y ~ x4"
"""


def plan(**analyses):
    return {"name": "p", "purpose": "A test", "analyses": analyses}


def test_the_command_finishes_a_plan_in_which_one_analysis_fails(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    sites = dealt(FRAME, 3)
    for site, frame in sites.items():
        frame.write_csv(tmp_path / f"{site}.csv")
    files = sorted(tmp_path.glob("*.csv"))
    done = cli("run", tmp_path / "plan.toml", *files, "--json", "--save", tmp_path / "out.json")
    assert done.returncode == 0 and "Analysis typo failed" in done.stderr
    printed = json.loads(done.stdout)
    assert list(printed["analyses"]) == ["table", "main", "two_sites", "typo"]
    assert "x4" in printed["analyses"]["typo"]["error"]
    assert printed["exchanges"] == max(a.get("exchanges", 0) for a in printed["analyses"].values())
    result = fedlogit.PlanResult.load(tmp_path / "out.json")
    assert result.to_dict() == printed and result["table"].n == 450
    assert distance(result["main"], pooled(FORMULA, FRAME)) < 1e-6
    two = pl.concat([sites["s0"], sites["s2"]])
    assert distance(result["two_sites"], pooled(FORMULA, two)) < 1e-6
    with pytest.raises(fedlogit.FedlogitError, match="analysis typo has no result"):
        result["typo"]


def test_a_site_can_check_its_data_against_a_plan(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    FRAME.write_csv(tmp_path / "a.csv")
    done = cli("check", tmp_path / "plan.toml", "--data", tmp_path / "a.csv")
    assert done.returncode == 2 and "`x4`" in done.stderr and "two_sites" in done.stdout


def test_a_level_that_one_analysis_lacks_stays_in_the_others():
    ward = ["c" if row % 10 == 0 else "ab"[row % 2] for row in range(FRAME.height)]
    frame = FRAME.with_columns(ward=pl.Series(ward))
    frame = frame.with_columns(lab=pl.when(pl.col("ward") != "c").then("x1"))
    analyses = {"all": {"formula": "y ~ ward"}, "measured": {"formula": "y ~ ward + lab"}}
    result = fedlogit.run(plan(**analyses), dealt(frame, 3))
    assert (result["all"].n, result["measured"].n) == (450, 405)
    assert list(result["measured"].params) == ["Intercept", "ward[T.b]", "lab"]


def test_an_unknown_site_is_named():
    with pytest.raises(fedlogit.InputError, match="analysis `a`: there is no site `s9`"):
        fedlogit.run(plan(a={"formula": FORMULA, "sites": ["s0", "s9"]}), dealt(FRAME, 2))


def test_a_rehearsal_needs_no_data_and_says_what_it_is():
    analyses = {
        "cut": {"formula": "I(bw < 2500) ~ cut(age, c(18, 40, 99))", "include": ["tob == 0"]},
        "counts": {"formula": "n ~ C(ward) + offset(log(days))", "family": "poisson"},
        "grouped": {
            "formula": "cbind(k, m - k) ~ arm",
            "variables": {"arm": {"levels": ["A", "B"]}},
        },
        "twice": {"formula": "y ~ age + I(2 * age)"},
    }
    quick = plan(**analyses) | {"defaults": {"evaluate": False, "start": "zero"}}
    result = fedlogit.run(quick, simulate=True)
    assert list(result) == ["cut", "counts", "grouped"] and list(result.errors) == ["twice"]
    assert result.to_dict()["simulated"] and "rehearsal" in result["cut"].warnings[0]
    assert "The levels of `ward` were made up" in result.warnings[0]


def test_a_rehearsal_gives_a_treatment_two_levels_and_names_what_it_took_for_numbers():
    analyses = {
        "groups": {"formula": "y ~ age + sex", "treatment": "arm", "subgroups": ["I(bmi > 30)"]},
        "other": {"formula": "y ~ factor(arm)"},
    }
    defaults = {"evaluate": False, "variables": {"age": {"unit": "years"}}}
    result = fedlogit.run(plan(**analyses) | {"defaults": defaults}, simulate=True)
    assert not result.errors
    assert "`range` for `sex`, so a federation will expect numbers" in result.warnings[1]
