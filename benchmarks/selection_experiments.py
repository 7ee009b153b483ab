"""The selection and interaction experiments of Wang et al. (2013), sections 4.2 and 4.3.

Run: python benchmarks/selection_experiments.py [--trials N]
"""

import argparse
from collections import Counter
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

import fedlogit

ROWS = 500
SELECTION_BETA = np.array([1.7813, -2.2428, 0, 3.1668, 0, -1.8701])
CANDIDATES = ("x1", "x2", "x3", "x4", "x5")
INTERACTION_BETA = np.array([-1.2078, 2.9080, 0.8252, 1.3790, -1.0582, -0.4686, -0.2725])
MODELS = {"without": "y ~ x1 + x2 + x3", "with": "y ~ (x1 + x2 + x3)^2"}


def _frame(
    random: np.random.Generator, x: NDArray[np.float64], eta: NDArray[np.float64]
) -> pl.DataFrame:
    columns = {f"x{j + 1}": column for j, column in enumerate(x.T)}
    return pl.DataFrame({"y": (random.logistic(size=len(eta)) < eta).astype(int), **columns})


def _sites(frame: pl.DataFrame, count: int) -> dict[str, pl.DataFrame]:
    return {f"site{i + 1}": frame[i::count] for i in range(count)}


def selection_trial(
    seed: int, folds: Literal["rows", "sites"], score: Literal["log_loss", "accuracy"]
) -> list[str]:
    """The terms chosen on new data at 5 sites."""
    random = np.random.default_rng([1, seed])
    x = random.normal(size=(ROWS, len(CANDIDATES)))
    sites = _sites(_frame(random, x, SELECTION_BETA[0] + x @ SELECTION_BETA[1:]), 5)
    formula = f"y ~ {' + '.join(CANDIDATES)}"
    result = fedlogit.select(formula, sites, folds=folds, score=score, seed=seed, evaluate=False)
    return list(result.selected or ())


def interaction_trial(seed: int) -> dict[str, tuple[float, float]]:
    """For each model, EXPLORER's AUC and Hosmer-Lemeshow p on the fifth of the rows held out."""
    random = np.random.default_rng([2, seed])
    # The paper's covariance is random and not given. This one is Wishart, with unit mean.
    root = random.normal(size=(6, 3)) / np.sqrt(6)
    x = random.normal(size=(ROWS, 6)) @ root
    design = np.column_stack([np.ones(ROWS), x, x[:, [0, 0, 1]] * x[:, [1, 2, 2]]])
    frame, cut = _frame(random, x, design @ INTERACTION_BETA), ROWS * 4 // 5
    found = {}
    for name, formula in MODELS.items():
        model = fedlogit.fit(formula, _sites(frame[:cut], 4), method="explorer", evaluate=False)
        judged = fedlogit.validate(model, _sites(frame[cut:], 4))
        assert judged.auc is not None and judged.hosmer_lemeshow
        found[name] = judged.auc, judged.hosmer_lemeshow.p_value
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    seeds = range(parser.parse_args().trials)

    print(f"Times selected in {len(seeds)} trials (x2 and x4 have no effect)")
    print(f"{'folds':6}{'score':9}", *(f"{name:>3}" for name in CANDIDATES))
    for folds in "rows", "sites":
        for score in "log_loss", "accuracy":
            times = Counter(term for seed in seeds for term in selection_trial(seed, folds, score))
            print(f"{folds:6}{score:9}", *(f"{times[name]:3}" for name in CANDIDATES), flush=True)

    trials = [interaction_trial(seed) for seed in seeds]
    print("\nHeld-out rows")
    for name in MODELS:
        auc, p_value = np.array([trial[name] for trial in trials]).T
        print(
            f"{name} interactions: mean AUC {auc.mean():.3f} (SD {auc.std():.3f}), "
            f"Hosmer-Lemeshow rejects at 5% in {(p_value < 0.05).sum()}"
        )
    higher = sum(trial["with"][0] > trial["without"][0] for trial in trials)
    print(f"The AUC is higher with interactions in {higher} of {len(seeds)} trials")


if __name__ == "__main__":
    main()
