"""Work that begins before a fit has ended saves exchanges, and changes no answer."""

import pytest

import fedlogit
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from support.cohorts import FORMULA, cohort, dealt, estimates
from support.courses import step_by_step
from support.data import shared
from support.simulation import UnsealedWorld
from support.totals import record_totals

SITES = dealt(cohort(450), 3)
#: Each with its formula, its options, and the exchanges that it may take.
STUDIES = {
    "firth": (FORMULA, {"firth": True}, 10),
    "fixed site effects": (FORMULA, {"site_effects": "fixed"}, 7),
    "cross-validation": (FORMULA, {"cross_validate": "rows"}, 10),
    "cross-validation of firth": (FORMULA, {"cross_validate": "rows", "firth": True}, 12),
    "splines": ("y ~ rcs(x1, 4) + x2", {}, 13),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_is_shorter_and_has_the_same_answers(name):
    formula, options, most = STUDIES[name]
    found = UnsealedWorld(SITES, policy=UNRESTRICTED).outcome(formula, **options)
    with step_by_step():
        wanted = UnsealedWorld(SITES, policy=UNRESTRICTED).outcome(formula, **options)
    assert found.exchanges <= most < wanted.exchanges
    assert (found.formula, found.warnings) == (wanted.formula, wanted.warnings)
    assert estimates(found).tolist() == estimates(wanted).tolist()
    assert found.hosmer_lemeshow.statistic == pytest.approx(wanted.hosmer_lemeshow.statistic)
    bound = found.evaluation.auc_error_bound + wanted.evaluation.auc_error_bound
    assert abs(found.auc - wanted.auc) <= bound
    for part in ("evaluation", "cross_validation")[: 1 + ("cross_validate" in options)]:
        for key in "brier", "calibration_intercept", "calibration_slope":
            own, before = (getattr(getattr(each, part), key) for each in (found, wanted))
            assert own == pytest.approx(before, abs=1e-6)


def test_an_imputed_trial_is_short_and_is_evaluated_once_at_the_pooled_estimate(monkeypatch):
    seen = record_totals(monkeypatch)
    result = fedlogit.fit(
        "preterm ~ group + age + black + educ + public + prevptb + tob + bmi + htn + pd0",
        shared("opt"), site_column="clinic", site_effects="fixed", impute=20, seed=1,
        variables={"group": {"levels": ["C", "T"]}, "educ": {"levels": ["8to12", "lt8", "gt12"]}},
    )  # fmt: skip
    assert (result.n, result.imputation.converged) == (814, True) and result.exchanges <= 15
    (grouped,) = (ask for ask, _ in seen if ask.function == "grouped_outcomes")
    assert grouped.arguments["coefficients"] == pytest.approx(estimates(result), abs=1e-8)
    counted = (ask.arguments["completed"] for ask, _ in seen if ask.function == "prediction_counts")
    assert all(each == grouped.arguments["completed"] for each in counted)


def test_a_study_with_a_site_of_format_2_does_not_work_ahead(monkeypatch):
    seen = record_totals(monkeypatch)
    world = UnsealedWorld({"s0": SITES["s0"], "s1": SITES["s1"]}, policy=UNRESTRICTED)
    world.add_site("s2", SITES["s2"], Policy(format=2))
    world.outcome(firth=True)
    functions = [ask.function for ask, _ in seen]
    assert "firth_likelihood" not in functions[functions.index("prediction_counts") :]


@pytest.mark.parametrize(
    "options",
    [{"select": {}}, {"firth": True}, {"cross_validate": "rows"}, {"site_effects": "fixed"}],
)
def test_the_forecast_is_within_three_exchanges(options):
    world, totals = UnsealedWorld(SITES, policy=UNRESTRICTED), set()

    def look():
        if (record := world.record()) and record.exchanges_left and not record.over:
            totals.add(record.exchanges + record.exchanges_left)

    world.submit(**options)
    world.run(look)
    assert totals and all(abs(total - world.result().exchanges) <= 3 for total in totals)
