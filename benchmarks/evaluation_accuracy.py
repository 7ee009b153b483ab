"""How close the masked evaluation comes to the pooled AUC, and in how many exchanges.

Run: python benchmarks/evaluation_accuracy.py FOLDER, with the reference data sets in FOLDER.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl
from scipy.stats import mannwhitneyu

import fedlogit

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


def measure(name: str, formula: str, frame: pl.DataFrame) -> None:
    result = fedlogit.fit(formula, {f"site{i}": frame[i::4] for i in range(4)})
    assert result.auc is not None and result.evaluation
    # Rounded, so that equal rows are tied.
    risk = result.predict(frame)["probability"].to_numpy().round(13)
    event = frame[formula.split()[0]].to_numpy() == 1
    pooled = mannwhitneyu(risk[event], risk[~event]).statistic / (event.sum() * (~event).sum())
    print(
        f"{name:14}{result.n:10,}{pooled:8.4f}{abs(result.auc - pooled):9.1e}"
        f"{result.evaluation.auc_error_bound:9.1e}{result.exchanges - result.rounds - 1:10}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print(f"{'data':14}{'rows':>10}{'AUC':>8}{'error':>9}{'bound':>9}{'exchanges':>10}")
    for name, formula in MODELS.items():
        frame = pl.read_csv(folder / f"{name}.csv", null_values="?", infer_schema_length=None)
        if name == "mammography":
            frame = frame.with_columns(screened=(pl.col("ME") != "Never").cast(int))
        measure(name, formula, frame)
    measure("simulated", "y ~ a + b", _simulated(1_000_000))


if __name__ == "__main__":
    main()
