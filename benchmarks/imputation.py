"""Multiple imputation: bias and coverage in simulations, and the heart data beside R's mice."""

import shutil
import time

import numpy as np

import fedlogit
from support.cohorts import by, errors, estimates
from support.data import shared, shared_file
from support.direct import run_directly
from support.gaps import CASES, sites_of

from r_rival import r_rival
from rig import Figures

#: Data sets for each case. The others have 100.
REPEATS = {"at random": 400, "absent at a site": 400}
HEART = "disease ~ age + sex + C(cp) + trestbps + chol + fbs + thalach + exang + oldpeak"
SEEDS = 5
MICE = """
suppressMessages(library(mice))
d <- read.csv(commandArgs(TRUE)[1], na.strings = c("", "?"))
d <- d[c("disease", "age", "sex", "cp", "trestbps", "chol", "fbs", "thalach", "exang", "oldpeak")]
d$chol[d$chol %in% 0] <- NA
for (name in c("cp", "fbs", "exang")) d[[name]] <- factor(d[[name]])
run <- function() {
  sets <- mice(d, m = 20, printFlag = FALSE)
  fit <- summary(pool(with(sets, glm(disease ~ age + sex + cp + trestbps + chol + fbs + thalach +
    exang + oldpeak, binomial))))
  c(fit$estimate, fit$std.error)
}
"""


def _against(truth, rows):
    """Each coefficient's error, its standard error, and whether its interval holds the truth."""
    known = [(row, truth[row.term]) for row in rows if row.term in truth]
    return [(r.estimate - true, r.std_error, r.conf_low < true < r.conf_high) for r, true in known]


def simulated(case: str) -> Figures:
    truth, figures = CASES[case].truth, {}
    fits = {"imputed": [], "complete cases": []}
    unsettled, start = 0, time.process_time()
    repeats = REPEATS.get(case, 100)
    for seed in range(repeats):
        found = run_directly(CASES[case].study(impute=10, seed=seed), *sites_of(case, seed))
        unsettled += not found.imputation.converged
        fits["imputed"].append(_against(truth, found.coefficients))
        fits["complete cases"].append(_against(truth, found.imputation.complete_cases))
    for name, own in fits.items():
        bias, error, covered = np.mean(own, axis=0).T
        for term, shift, share in zip(truth, bias / error, covered, strict=True):
            figures[f"{case}, {name}, {term}: bias in SEs"] = shift
            figures[f"{case}, {name}, {term}: coverage"] = share
    figures[f"{case}: warned as unsettled, of {repeats}"] = unsettled
    figures[f"{case}: CPU seconds"] = time.process_time() - start
    return figures


def against_mice() -> Figures:
    """The two take turns, after one untimed run."""
    if not shutil.which("Rscript"):
        return {}
    sites = by(shared("heart_disease"), "site")
    options = {"variables": {"chol": {"missing": ["0"]}}, "evaluate": False}
    ours, theirs = [], []
    with r_rival(MICE, shared_file("heart_disease")) as mice:
        for seed in range(SEEDS + 1):
            theirs.append(mice(seed)[1:])
            start = time.process_time()
            fit = fedlogit.fit(HEART, sites, impute=20, seed=seed, **options)
            ours.append([time.process_time() - start, *estimates(fit), *errors(fit)])
    ours, theirs, p = np.array(ours[1:]), np.array(theirs[1:]), len(fit.coefficients)
    figures = {
        "heart: CPU seconds": np.median(ours[:, 0]),
        "heart: CPU seconds of mice": np.median(theirs[:, 0]),
        "heart: over mice (target: at most 1/3)": np.median(ours[:, 0]) / np.median(theirs[:, 0]),
        "heart: exchanges": fit.exchanges,
    }
    for j, row in enumerate(fit.coefficients, 1):
        difference, error = ours[:, j].mean() - theirs[:, j].mean(), theirs[:, j + p].mean()
        chance = np.hypot(ours[:, j].std(ddof=1), theirs[:, j].std(ddof=1))
        figures[f"heart, {row.term}: difference from mice, in SEs"] = difference / error
        figures[f"heart, {row.term}: Monte Carlo SD of one run's difference, in SEs"] = (
            chance / error
        )
        figures[f"heart, {row.term}: SE over mice's"] = ours[:, j + p].mean() / error
    return figures


def measure() -> Figures:
    figures = against_mice()
    for case in CASES:
        figures |= simulated(case)
    return figures
