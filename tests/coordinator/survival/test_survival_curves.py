"""Curves against R's survival package, on its own data sets, and the input that they refuse."""

import json
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import fedlogit
from fedlogit.cli import build
from fedlogit.common.stats.kaplan_meier import ProductLimit
from fedlogit.common.stats.life_table import LifeTable
from fedlogit.results.table_one import load_result_or_table

POLICY = {"format": 1, "min_cell": 3}
FORMULA = "Surv(time, status) ~ g"
#: Each data set's time, status and groups.
REAL = {
    "lung": "lung, data.frame(time, status = status - 1, g = sex)",
    "veteran": "veteran, data.frame(time, status, g = trt)",
    "colon": "colon[colon$etype == 2, ], data.frame(time, status, g = rx)",
    "pbc": "pbc, data.frame(time, status = 1 * (status == 2), g = trt)",
    "gbsg": "gbsg, data.frame(time = rfstime, status, g = hormon)",
    "mgus2": "mgus2, data.frame(time = futime, status = death, g = sex)",
}
_SCRIPT = """
library(survival)
each <- function(d) {
  d <- na.omit(d)
  fits <- lapply(split(d, d$g), function(own) survfit(Surv(time, status) ~ 1, own))
  list(data = d, log_rank = survdiff(Surv(time, status) ~ g, d)$chisq,
       fits = lapply(fits, function(f) unclass(f)[c("time", "surv", "n.risk")]))
}
found <- list(%s)
found$competing <- with(pbc, na.omit(data.frame(time, status, g = trt)))
cat(jsonlite::toJSON(found, dataframe = "columns", digits = NA, auto_unbox = TRUE))
"""


@pytest.fixture(scope="module")
def from_r():
    """The data sets come with R, and are not ours to copy."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    script = _SCRIPT % ", ".join(f"{name} = each(with({code}))" for name, code in REAL.items())
    done = subprocess.run(["Rscript", "-"], input=script, text=True, capture_output=True)
    if "there is no package" in done.stderr:
        pytest.skip("R lacks survival or jsonlite")
    return json.loads(done.stdout)


def halves(frame):
    return [frame[::2], frame[1::2]]


@pytest.mark.parametrize("policy", [None, POLICY])
@pytest.mark.parametrize("name", REAL)
def test_curves_are_near_survfit(from_r, name, policy):
    known = from_r[name]
    found = fedlogit.survival(FORMULA, halves(pl.DataFrame(known["data"])), policy=policy)
    assert found.log_rank.statistic == pytest.approx(known["log_rank"], abs=0.15)
    for group in found.groups:
        fit = known["fits"][group.level]
        points = [point for point in group.curve if point.at_risk >= 20]
        exact = np.append(1, fit["surv"])
        exact = exact[np.searchsorted(fit["time"], [p.time for p in points], "right")]
        assert len(points) >= 4
        assert [point.survival for point in points] == pytest.approx(exact, abs=0.01)


def test_cumulative_incidence_is_near_survfit(from_r):
    sites = halves(pl.DataFrame(from_r["competing"]))
    found = fedlogit.survival("Surv(time, factor(status)) ~ g", sites, times=2000)
    own = [each for group in found.groups for each in group.at[0].incidence.values()]
    estimates, errors = (
        [0.045906, 0.30105, 0.042247, 0.291155],
        [0.01698, 0.03795, 0.01693, 0.03778],
    )
    assert [each.estimate for each in own] == pytest.approx(estimates, abs=0.001)
    assert [each.std_error for each in own] == pytest.approx(errors, abs=0.0005)
    assert "Incidence of 2" in found.summary()


#: The leukaemia trial of Freireich et al. (1963), in weeks. A minus sign marks a censored time.
_TREATED = [
    6,
    6,
    6,
    -6,
    7,
    -9,
    10,
    -10,
    -11,
    13,
    16,
    -17,
    -19,
    -20,
    22,
    23,
    -25,
    -32,
    -32,
    -34,
    -35,
]
_CONTROL = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]
_WEEKS = np.array(_TREATED + _CONTROL)
TRIAL = pl.DataFrame(
    {"time": abs(_WEEKS), "status": 1 * (_WEEKS > 0), "g": ["a"] * 21 + ["b"] * 21}
)


@pytest.mark.parametrize("shift", [0, 1])
def test_heavy_ties_give_the_exact_answer(shift):
    frame = TRIAL.with_columns(pl.col("status") + shift)
    found = fedlogit.survival(FORMULA, halves(frame), times=[10, 23, 50])
    treated, control = found.groups
    assert found.log_rank.statistic == pytest.approx(16.79294, abs=1e-5)
    assert (treated.median, treated.median_conf_low, treated.median_conf_high) == (23, 16, None)
    assert (control.median, control.median_conf_low, control.median_conf_high) == (8, 4, 12)
    at = treated.at[0]
    assert (at.at_risk, at.survival, at.conf_low, at.conf_high) == pytest.approx(
        (15, 0.752941, 0.585919, 0.967575), abs=1e-6
    )
    assert [group.at[2].survival for group in found.groups] == [None, 0]
    mean = treated.restricted_mean
    assert (found.horizon, mean.estimate, mean.std_error) == pytest.approx(
        (23, 17.9092, 1.5532), abs=1e-4
    )


def test_a_weight_counts_as_that_many_rows():
    random = np.random.default_rng(0)
    times, kind = random.exponential(5, 300), random.integers(0, 2, 300)
    weights, cuts, yes = random.integers(1, 4, 300), np.array([1.0, 3, 6]), np.ones(3, bool)

    def curve(*columns):
        totals = LifeTable.site_totals(cuts, *columns, 1, censored_enough=yes, tied_enough=yes)
        return ProductLimit(LifeTable.from_totals(totals, cuts, 1)).survival

    repeated = times.repeat(weights), kind.repeat(weights), np.ones(weights.sum())
    assert curve(times, kind, 1.0 * weights) == pytest.approx(curve(*repeated))


def simulated(n=300):
    random = np.random.default_rng(2)
    event, lost = random.exponential(500, n).round(), random.uniform(0, 1500, n).round()
    columns = {"time": np.minimum(event, lost), "status": 1 * (event <= lost)}
    return pl.DataFrame(columns | {"g": random.integers(0, 2, n), "x": random.normal(size=n)})


@pytest.mark.parametrize("policy", [None, POLICY])
def test_times_of_zero_and_a_group_or_a_site_without_events(policy):
    frame = simulated().with_columns(
        status=pl.col("status") * pl.col("g"), time=pl.col("time") * (pl.col("time") > 30)
    )
    sites = [frame.filter(status=0)[:50], frame.filter(status=0)[50:], frame.filter(status=1)]
    found = fedlogit.survival(FORMULA, sites, policy=policy)
    assert {point.survival for point in found.groups[0].curve} == {1}
    assert found.groups[1].median == pytest.approx(350, rel=0.25)
    assert any("no events in the group `0`" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "run",
    [
        lambda sites: fedlogit.survival(FORMULA, sites),
        lambda sites: fedlogit.fit(f"{FORMULA} + strata(site)", sites),
    ],
)
def test_a_site_with_times_in_months_gets_a_warning(run):
    sites = [simulated()[i::3] for i in range(3)]
    assert not [warning for warning in run(sites).warnings if "unit" in warning]
    sites[1] = sites[1].with_columns(pl.col("time") / 30.4)
    assert [w for w in run(sites).warnings if "`time` are far shorter at 1 site" in w]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("status ~ g", {}, "needs Surv"),
        (f"{FORMULA} + strata(site)", {}, "does not go with strata"),
        ("Surv(x, time, status) ~ g", {}, "entry times"),
        ("Surv(time, status) ~ I(x * 2)", {}, "split by categories"),
        ("Surv(x, status) ~ g", {}, "negative time"),
        (FORMULA, {"times": [365, 366]}, "5% later"),
        (FORMULA, {"times": [-1]}, "times"),
        (FORMULA, {"times": "1 year"}, "times"),
        (FORMULA, {"robust": True}, "does not go with robust"),
    ],
)
def test_faulty_studies_are_named(formula, options, message):
    with pytest.raises(fedlogit.InputError, match=message):
        fedlogit.survival(formula, halves(simulated()), **options)


def test_a_group_with_two_events_is_refused_under_a_policy():
    frame = simulated()
    rare = pl.concat(
        [
            frame.filter((pl.col("g") == 0) | (pl.col("status") == 0)),
            frame.filter(g=1, status=1)[:2],
        ]
    )
    with pytest.raises(fedlogit.FedlogitError, match="in one of the groups, but fewer than 3"):
        fedlogit.survival(FORMULA, halves(rare), policy=POLICY)


def test_the_command_and_its_files(tmp_path):
    TRIAL.with_columns(site=pl.int_range(42) % 2).write_csv(data := tmp_path / "trial.csv")
    saved, report = tmp_path / "curves.json", tmp_path / "curves.html"
    words = ["survival", data, "--site-column", "site", "--formula", FORMULA, "--times", "10,20"]
    words += ["--json", "--save", saved, "--report", report]
    printed = json.loads(CliRunner().invoke(build(), list(map(str, words))).stdout)
    assert set(printed["log_rank"]) == {"statistic", "df", "p_value"}
    group = printed["groups"][0]
    assert [group[key] for key in ("level", "n", "events", "median")] == ["a", 21, 9, 23]
    assert {"time", "at_risk", "survival", "conf_low", "conf_high"} <= set(group["at"][1])
    assert load_result_or_table(saved).to_dict() == printed
    for text in "Number at risk", "compared by the log-rank test":
        assert text in report.read_text("utf-8")


def test_a_plan_of_curves_can_be_rehearsed():
    analyses = {
        "curves": {"formula": FORMULA, "survival": True, "times": [365, 1825]},
        "causes": {"formula": "Surv(time, factor(cause)) ~ 1", "survival": True},
        "model": {"formula": f"{FORMULA} + x + strata(site)"},
    }
    found = fedlogit.run({"name": "p", "purpose": "A test", "analyses": analyses}, simulate=True)
    assert not found.errors
    assert found["curves"].groups[0].at[1].survival < 1
