"""The four simulation scenarios of Gu et al. (2019), as Markdown tables.

Run: python benchmarks/extension_scenarios.py [--data-sets N] [--scenarios 1 2 3 4]

Each data set is split over two sites. The product's routines and site functions do the work, with
their sums added in the open, since masked sums are exact.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import expit
from scipy.stats import mannwhitneyu

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.studies.results import Coefficient
from fedlogit.worker.sums.blocks import one_blas_thread

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.direct import run_directly
from support.scenarios import SCENARIOS, design, halves

TEST_ROWS = 1500


def scores(beta: Sequence[float], columns: dict[str, Floats], family: str) -> list[float]:
    """The squared error over that of the mean, which for a binary Y is the scaled Brier; AUC."""
    y = columns["y"]
    eta = beta @ design(columns, list(columns)[: len(beta) - 1])
    if family == "gaussian":
        return [np.mean((y - eta) ** 2) / y.var()]
    auc = mannwhitneyu(eta[y == 1], eta[y == 0]).statistic / (y.sum() * (1 - y).sum())
    return [np.mean((y - expit(eta)) ** 2) / y.var(), auc]


def simulate(number: int, data_sets: int, external_rows: int, size_known: bool) -> None:
    scenario = SCENARIOS[number]
    fits: dict[str, list[list[Coefficient]]] = defaultdict(list)
    predictive: dict[str, list[list[float]]] = defaultdict(list)
    warned = failed = 0
    for seed in range(data_sets):
        random = np.random.default_rng([number, seed])
        real, test = scenario.sample(random, scenario.rows), scenario.sample(random, TEST_ROWS)
        external = scenario.external(random, external_rows)
        job = {"external": external, "external_n": external_rows if size_known else None}
        found = run_directly(scenario.study(real, seed, **job), *halves(real))
        warned += any("direct fit" in warning for warning in found.warnings)
        tables = {"Direct": found.extension.direct, "Synthetic": found.coefficients}
        try:
            study = scenario.study(real, seed, estimator="cspml", **job)
            tables["CSPML"] = run_directly(study, *halves(real)).coefficients
        except FitError:
            failed += 1
        betas = {"Without B": [row["estimate"] for row in external["coefficients"]]}
        betas["True model"] = list(scenario.truth)
        for name, table in tables.items():
            fits[name].append(table)
            betas[name] = [row.estimate for row in table]
        for name, beta in betas.items():
            predictive[name].append(scores(beta, test, scenario.family))

    print(f"\nScenario {number}: bias (SD) [coverage] over {data_sets} data sets\n")
    print_estimates(fits, scenario.truth)
    for name, values in predictive.items():
        means = zip(("scaled error", "AUC"), np.mean(values, axis=0), strict=False)
        print(f"{name}: {', '.join(f'{what} {value:.3f}' for what, value in means)}")
    print(f"Warned of miscalibration or a moved marker: {warned}. CSPML failed: {failed}.")


def print_estimates(fits: dict[str, list[list[Coefficient]]], truth: Sequence[float]) -> None:
    print(f"| Term | True | {' | '.join(fits)} | SD ratio |\n{'|---' * (len(fits) + 3)}|")
    for j, true in enumerate(truth):
        cells, sd = [], {}
        for name, tables in fits.items():
            rows = [table[j] for table in tables]
            errors = np.array([row.estimate - true for row in rows])
            covered = np.mean([row.conf_low <= true <= row.conf_high for row in rows])
            sd[name] = errors.std(ddof=1)
            cells.append(f"{errors.mean():+.3f} ({sd[name]:.3f}) [{covered:.1%}]")
        ratio = sd["Synthetic"] / sd["Direct"]
        print(f"| {rows[0].term} | {true:g} | {' | '.join(cells)} | {ratio:.2f} |")
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--scenarios", type=int, nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--external-rows", type=int, default=10_000)
    parser.add_argument(
        "--size-unknown", action="store_true", help="do not tell `extend` the external study's size"
    )
    options = parser.parse_args()
    with one_blas_thread():
        for each in options.scenarios:
            simulate(each, options.data_sets, options.external_rows, not options.size_unknown)
            sys.stdout.flush()
