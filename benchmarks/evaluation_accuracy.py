"""How close the masked evaluation comes to the pooled AUC, and in how many exchanges."""

import numpy as np
import polars as pl
from scipy.stats import mannwhitneyu

import fedlogit
from support.data import shared

from rig import Figures

MODELS = {
    "pancreas": "status ~ ca199 + ca125",
    "mammography": "screened ~ SYMPT + PB + HIST + BSE",
    "uis": "dfree ~ age + beck + ndrugtx + race + treat",
    "heart_disease": "disease ~ age + sex + C(cp)",
    "edinburgh_mi": "mi ~ pain_left_arm + pain_right_arm + nausea + hypoperfusion + st_elevation"
    " + new_q_waves + st_depression + t_wave_inversion + sweating",
    "gusto": "day30 ~ age + sex + sysbp + pulse",
}


def _simulated(n: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, n))
    return pl.DataFrame(
        {"y": (random.logistic(size=n) < a - b / 2 - 1).astype(int), "a": a, "b": b}
    )


def _figures(name: str, formula: str, frame: pl.DataFrame) -> Figures:
    result = fedlogit.fit(formula, {f"site{i}": frame[i::4] for i in range(4)})
    assert result.auc is not None and result.evaluation
    # Rounded, so that equal rows are tied.
    risk = result.predict(frame)["probability"].to_numpy().round(13)
    event = frame[formula.split()[0]].to_numpy() == 1
    pooled = mannwhitneyu(risk[event], risk[~event]).statistic / (event.sum() * (~event).sum())
    return {
        f"{name}: pooled AUC": pooled,
        f"{name}: error": abs(result.auc - pooled),
        f"{name}: bound": result.evaluation.auc_error_bound,
        f"{name}: exchanges": result.exchanges - result.rounds - 1,
    }


def measure() -> Figures:
    figures = {}
    for name, formula in MODELS.items():
        frame = shared(name)
        if name == "mammography":
            frame = frame.with_columns(screened=(pl.col("ME") != "Never").cast(int))
        figures |= _figures(name, formula, frame)
    return figures | _figures("simulated", "y ~ a + b", _simulated(1_000_000))
