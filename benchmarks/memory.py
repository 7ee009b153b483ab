"""A worker process's peak memory against the size of its design matrix. Linux only."""

import re
import tempfile
from pathlib import Path

from support.broker import Node
from support.processes import Parties

from rig import Figures, cohort, formula


def _peak_megabytes(url: str, method: str, rows: int, form: str) -> float:
    frames = {"large": cohort(100, 50), "small": cohort(1000, 50, seed=1)}
    with tempfile.TemporaryDirectory() as name, Parties(Path(name), frames, url) as parties:
        data = Path(name, f"rows.{form}")
        getattr(cohort(rows, 50), f"write_{form}")(data)
        parties.data["large"] = data
        parties.start()
        parties.submit("study", method, formula(50))
        assert parties.result("study", wait=600).n == rows + 1000
        status = Path(f"/proc/{parties.running['large'].pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def measure() -> Figures:
    figures = {}
    with Node() as node:
        url = node.start().url
        for method, form in ("glore", "parquet"), ("glore", "csv"), ("explorer", "parquet"):
            for rows in 1000, 1_000_000, 2_500_000:
                label = f"peak MB, {method}, {form}, design of {rows * 51 * 8 / 1e6:,.0f} MB"
                figures[label] = _peak_megabytes(url, method, rows, form)
    return figures
