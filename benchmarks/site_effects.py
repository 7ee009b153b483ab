"""What site effects and the checks on the sites cost, and how often those checks cry wolf."""

import statistics
import time
from unittest import mock

import polars as pl

import fedlogit
from support import centres
from support.cohorts import by, dealt
from support.data import everything, shared

from rig import Figures, cohort, formula

HEART = "disease ~ age + sex + C(cp) + chol + thalach + oldpeak"
DEALS = 100


def _rounds() -> Figures:
    gusto = "day30 ~ age + sex + Killip + sysbp + pulse + miloc + pmi + height + weight + smk + tx"
    pancreas, edinburgh = shared("pancreas"), shared("edinburgh_mi")
    studies = {
        "heart": ("disease ~ age + sex + C(cp)", by(shared("heart_disease"), "site")),
        "GUSTO": (gusto, by(shared("gusto"), "regl")),
        "UIS": ("dfree ~ age + beck + C(ivhx) + ndrugtx + race + treat", by(shared("uis"), "site")),
        "Edinburgh": (everything(edinburgh, "mi"), [edinburgh[:627], edinburgh[627:]]),
        "pancreas": (everything(pancreas, "status"), [pancreas[:71], pancreas[71:]]),
    }
    return {
        f"rounds, {name}, {kind or 'plain'}": fedlogit.fit(
            *study, site_effects=kind, evaluate=False
        ).rounds
        for name, study in studies.items()
        for kind in (None, "fixed", "random")
    }


def _cost() -> Figures:
    """CPU seconds for a million rows by 50 predictors on 4 sites."""
    sites, figures = dealt(cohort(1_000_000, 50), 4), {}
    times: dict[str, list[float]] = {"plain, unchecked": [], "plain": [], "fixed": []}
    for _ in range(4):
        for name, taken in times.items():
            feature = "none" if "unchecked" in name else "site_checks"
            kind = "fixed" if name == "fixed" else None
            with mock.patch("fedlogit.coordinator.analyses.fitting.site_checks.FEATURE", feature):
                start = time.process_time()
                found = fedlogit.fit(formula(50), sites, site_effects=kind, evaluate=False)
                taken.append(time.process_time() - start)
            figures[f"a million rows, {name}: rounds"] = found.rounds
    for name, taken in times.items():
        figures[f"a million rows, {name}: CPU seconds"] = statistics.median(taken[1:])
    return figures


def _false_alarms() -> Figures:
    heart = shared("heart_disease").with_columns(pl.col("cp") - 1).drop("site")
    heart = heart.select("disease", "age", "sex", "cp", "chol", "thalach", "oldpeak")
    levels, figures = {"cp": {"levels": [1, 2, 3, 4]}}, {}
    for count in 2, 4, 20:
        warned = rejected = 0
        for seed in range(DEALS):
            site = (pl.int_range(pl.len()) % count).shuffle(seed)
            found = centres.fit(HEART, heart.with_columns(site=site), variables=levels)
            warned += any("site" in warning for warning in found.warnings)
            rejected += found.heterogeneity.p_value < 0.05
        figures[f"heart rows dealt to {count} sites: warned, of {DEALS}"] = warned
        figures[f"heart rows dealt to {count} sites: p < 0.05, of {DEALS}"] = rejected
    return figures


def measure() -> Figures:
    return _rounds() | _cost() | _false_alarms()
