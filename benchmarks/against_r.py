"""Firth's fit and `extend` beside the results from R that the tests record."""

import numpy as np

import fedlogit
from support.cohorts import dealt, errors, estimates
from support.data import shared

from coordinator.extension.test_extend import GUSTO, MICE_ERRORS, MICE_ESTIMATES, averaged, gusto
from coordinator.fitting.test_firth import BRGLM2
from rig import Figures


def _firth() -> Figures:
    figures = {}
    for case, (data, formula, weights, beta, se, _) in BRGLM2.items():
        fit = fedlogit.fit(formula, dealt(data(), 2), firth=True, weights=weights, evaluate=False)
        ratios = np.r_[estimates(fit) / beta, errors(fit) / se]
        figures[f"Firth, {case}: relative difference"] = np.abs(ratios - 1).max()
        figures[f"Firth, {case}: rounds"] = fit.rounds
    return figures


def _extension() -> Figures:
    large, sample = gusto(shared("gusto"))
    model = fedlogit.fit(GUSTO, large, evaluate=False)
    direct = fedlogit.fit(f"{GUSTO} + sysbp", sample, evaluate=False)
    fits = {
        "direct": (estimates(direct), errors(direct)),
        "one site": averaged(model, sample, 1),
        "three sites": averaged(model, sample, 3),
        "mice": (MICE_ESTIMATES, MICE_ERRORS),
    }
    figures = {}
    for j, row in enumerate(direct.coefficients):
        for name, (beta, se) in fits.items():
            figures[f"GUSTO, {row.term}, {name}: estimate"] = beta[j]
            figures[f"GUSTO, {row.term}, {name}: standard error"] = se[j]
    return figures


def measure() -> Figures:
    return _firth() | _extension()
