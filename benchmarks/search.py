"""The seeded search for studies that run unattended and give a patient away."""

import os
import sys

from support.search import search

SERIES = int(os.environ.get("FEDLOGIT_SERIES", "500"))


def measure() -> dict[str, float]:
    found: dict[str, float] = {}
    for policy_format, count in (1, SERIES // 5), (2, SERIES):
        results = [search(seed, policy_format) for seed in range(count)]
        label = f"format {policy_format}"
        found[f"{label}: series of four studies"] = count
        found[f"{label}: studies that ran"] = sum(len(ran) for ran, _ in results)
        found[f"{label}: series that solve for a patient"] = sum(bool(s) for _, s in results)
    for seed, (ran, solved) in enumerate(results):
        if solved:
            print(f"seed {seed} gives away {solved}: {ran}", file=sys.stderr)
    return found
