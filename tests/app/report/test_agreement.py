"""Every output says what the report says, and the report says what is true of the run."""

import html
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import fedlogit
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyst_requests.replies import Outcome
from fedlogit.coordinator.lifecycle.records import with_state
from fedlogit.report import manuscript, page, thresholds
from fedlogit.report.terms import Terms
from support.cohorts import FORMULA, cohort, dealt
from support.explorer import live
from support.performance import predictions
from support.results import TYPED, edited, patients, result_of, sites


@pytest.mark.parametrize("formula", ["died ~ age * sex + age * stage", "died ~ age + I(age^2)"])
def test_no_output_gives_a_part_of_an_effect_as_an_odds_ratio(formula):
    result = fedlogit.fit(formula, sites(), crude=True, evaluate=False)
    found, terms = result._result, Terms(result._result)
    for output in result.summary(), html.unescape(result._repr_html_()):
        for table in manuscript.effects(found, terms), manuscript.joint_tests(found, terms):
            assert all(cell in output for row in table.rows for cell in row[1:])
        assert "Odds ratio</th>" not in output and "Odds ratio " not in output
    assert not re.search(r"^stage  ", result.summary(), re.MULTILINE)


def test_a_direct_fits_spline_has_intervals_which_an_older_analyst_is_spared():
    formula = "died ~ age + sex + rcs(pressure, c(115, 128, 140))"
    found = fedlogit.extend(formula, sites(), external=TYPED, estimator="cspml", evaluate=False)
    found, frame = found._result, patients()
    terms = Terms(found)
    (direct,) = manuscript.beside(found, terms)
    cubes = [np.maximum(frame.pressure - knot, 0) ** 3 for knot in (115, 128, 140)]
    frame["bent"] = (cubes[0] - cubes[1] * 25 / 12 + cubes[2] * 13 / 12) / 25**2
    pooled = smf.logit("died ~ age + sex + pressure + bent", frame).fit(disp=0, tol=1e-12)
    weights = terms.effects[-1].weights
    row, expected = direct.fit.of(weights), pooled.t_test(weights).conf_int()[0]
    assert np.count_nonzero(weights) == 2
    assert [row.conf_low, row.conf_high] == pytest.approx(expected, abs=1e-6)
    sent = Outcome.of(None, found).model_dump()
    assert "direct_covariance" not in sent["result"]["extension"]
    assert Outcome.model_validate(sent).whole_result == found


def test_an_explorer_models_evaluation_is_no_validation_and_a_cancelled_model_is_final():
    world = live(dealt(cohort(400), 3))
    world.evaluate()
    world.run()
    report = page.page(world.result("study.evaluation"))
    assert "which was fitted to these records" in report and "Apparent performance" in report
    assert not re.search("Validation of|validation of|We validated|not fitted|fair test", report)
    record = world.record().model_copy(update={"state": "cancelled"})
    last = world.result().model_dump()
    last["posterior"]["settled"] = last["converged"] = False
    assert "will change" in page.page(StudyResult(**last))
    report = page.page(with_state(StudyResult(**last), record))
    assert "was cancelled" in report
    assert not re.search("will change|still changing|learns as", report)


def test_figures_by_whole_deciles_have_bounds_that_hold():
    frame = cohort(1500)
    result = fedlogit.fit(FORMULA, dealt(frame, 3), threshold=0.3, policy={"format": 2})
    (y, eta), detail = predictions(result, frame), result.evaluation
    for point in detail.decision_curve:
        treated, odds = expit(eta) >= point.threshold, point.threshold / (1 - point.threshold)
        benefit = np.mean(treated * np.where(y, 1, -odds))
        exact = treated[y == 1].mean(), 1 - treated[y == 0].mean(), benefit
        assert not point.exact
        for value, (low, high) in zip(exact, thresholds.bounds(detail, point), strict=True):
            assert low - 1e-9 <= value <= high + 1e-9 and high - low < max(0.5, odds / 4)
    shown = thresholds.shown(detail, detail.at_threshold, "sensitivity")
    assert " to " in shown and shown in " ".join(result.summary().split())
    methods = re.search('class="methods">(.*)', page.page(result._result))[1]
    assert "whole deciles" in methods and shown in methods


@pytest.mark.parametrize(("epsilon", "said"), [(1, "at most 2.72"), (50, "little or no privacy")])
def test_a_private_report_says_what_its_epsilon_is_worth(epsilon, said):
    flow = [{"step": "all", "n": 700}, {"step": "age > 18", "n": 600}]
    found = edited(result_of("glore"), privacy={"epsilon": epsilon, "delta": 1e-6}, flow=flow)
    report = page.page(found._result)
    assert said in report and "next to nothing" not in report
    assert "<strong>about 700</strong>" in report and "about 100 left out" in report
