"""A large fit steers by single-precision information, and ends on the exact matrix."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit

from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.features import ROUGH_INFORMATION, offered
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.fitting.newton import fit_newton, rough_while_far
from fedlogit.coordinator.engine.routine import Ask
from fedlogit.worker.sums.likelihood import likelihood_sums, rough_sums
from fedlogit.worker.sums.rows import Rows
from support import direct
from support.cohorts import dealt, distance

TERMS, ROWS = 64, 17_000
NAMES = [f"x{j}" for j in range(1, TERMS)]
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gaussian": sm.families.Gaussian(),
}


def simulated(rows=ROWS):
    random = np.random.default_rng(0)
    x, beta = random.normal(size=(TERMS, rows)), random.normal(0, 0.1, TERMS)
    x[0] = 1
    return x, 1.0 * (random.random(rows) < expit(beta @ x)), beta


def fit_and_asks(monkeypatch, family):
    x, y, _ = simulated(2 * ROWS)
    frame, asks, call = (
        pl.DataFrame({"y": y} | dict(zip(NAMES, x[1:], strict=True))),
        [],
        direct.answer_at,
    )

    def noted(site, function, /, **arguments):
        if function == "likelihood" and site.name == "s0":
            asks.append(arguments.get("rough"))
        return call(site, function, **arguments)

    monkeypatch.setattr(direct, "answer_at", noted)
    study = Study(name="large", formula=f"y ~ {' + '.join(NAMES)}", family=family)
    result = direct.run_directly(study, *(part.to_dict() for part in dealt(frame, 2).values()))
    return result, asks


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_the_pooled_one_and_takes_no_more_rounds(monkeypatch, family):
    result, asks = fit_and_asks(monkeypatch, family)
    assert (asks[0], asks[-1]) == (None if family == "gaussian" else True, None)

    monkeypatch.undo()
    monkeypatch.setattr(direct, "offered", lambda: set(offered()) - {ROUGH_INFORMATION})
    older, older_asks = fit_and_asks(monkeypatch, family)
    assert older_asks == [None] * len(asks)
    assert distance(result, older) < 1e-10

    x, y, _ = simulated(2 * ROWS)
    near = [row.estimate for row in result.coefficients]
    reference = sm.GLM(y, x.T, FAMILIES[family]).fit(start_params=near, tol=1e-13)
    reference.names = ["Intercept", *NAMES]
    assert distance(result, reference) < 1e-8


def test_only_the_information_is_rough_and_it_is_repeatable():
    x, y, beta = simulated()
    point = Rows(x, y), Basis.identity(TERMS), beta
    rough, exact = rough_sums(*point), likelihood_sums(*point)
    assert rough.deviance == exact.deviance
    assert np.array_equal(rough.score, exact.score)
    error = np.linalg.solve(exact.information, rough.information) - np.eye(TERMS)
    assert 0 < np.linalg.norm(error, 2) < 1e-5
    assert np.array_equal(rough.to_vector(), rough_sums(*point).to_vector())


@pytest.mark.parametrize("fault", ["aliased", "nearly aliased", "tiny", "late giant", "late twins"])
def test_columns_that_single_precision_cannot_hold_are_summed_exactly(fault):
    x, y, beta = simulated()
    beta[1:3] = 0
    match fault:
        case "aliased":
            x[1] = x[2] + x[3]
        case "nearly aliased":
            x[1] = x[2] + x[1] / 1000
        case "tiny":
            x[1] *= 1e-22
        case "late giant":
            x[1:3, [9000, -1]] = [[1e30, 1e30], [1e30, -1e30]]
        case "late twins":
            x[1:3, -1] = 1e6
    point = Rows(x, y), Basis.identity(TERMS), beta
    assert np.array_equal(rough_sums(*point).information, likelihood_sums(*point).information)


def sums_of(function):
    def evaluate(beta):
        (total,) = yield [Ask(function, 3, {"beta": beta})]
        return Sums.from_vector(total, 1)

    return evaluate


def test_a_fit_that_is_done_sooner_than_expected_asks_again_for_the_exact_matrix():
    evaluate = rough_while_far(sums_of("exact"), sums_of("rough"), rows=1e6)
    routine = fit_newton(evaluate, np.zeros(1), ["Intercept"])
    assert next(routine)[0].function == "rough"
    assert routine.send([np.array([100, 0, 4.001])])[0].function == "exact"
    with pytest.raises(StopIteration) as finished:
        routine.send([np.array([100, 0, 4.0])])
    assert finished.value.value.covariance == [[0.25]]
