"""Run the benchmarks: `python benchmarks/run.py [NAME ...]`. docs/benchmarks.md explains them."""

import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version

import pytest

import rig  # noqa: F401  (puts the tests' helpers on the path)

NAMES = (
    "pooled", "online", "exchanges", "uploads", "extension_speed", "reading",
    "small_round", "many_sites", "plan", "nightly",
    "scale", "memory", "cluster", "peer", "accuracy", "evaluation_accuracy", "against_r",
    "idle", "approvals", "search",
    "special_cases", "guard", "site_effects", "live", "decade", "guarded_evaluation",
    "imputation", "privacy", "cox", "longest",
)  # fmt: skip


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark named {', '.join(unknown)}; there are {', '.join(NAMES)}")
    if len(names) == 1:
        print(f"\n{names[0]}", flush=True)
        try:
            figures = importlib.import_module(names[0]).measure()
        except pytest.skip.Exception as reason:  # the tests' helpers miss some data or program
            print(f"  left out: {reason}")
            return 0
        for name, value in figures.items():
            print(f"  {name:62} {value:.4g}" if value < 1e4 else f"  {name:62} {value:,.0f}")
        return 0
    packages = "numpy", "polars", "statsmodels", "glum", "scikit-learn"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(f"{package} {version(package)}" for package in packages), flush=True)
    # A process each, so that none inherits another's memory or threads.
    return max(subprocess.call([sys.executable, __file__, name]) for name in names or NAMES)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
