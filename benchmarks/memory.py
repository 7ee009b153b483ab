"""A worker process's peak memory against the size of its design matrix, beside the release's.

Linux only.
"""

import compileall
import re
import tempfile
from pathlib import Path

from support.broker import Node
from support.processes import Parties

from beside import RELEASE, Version
from rig import Figures, cohort, formula


def _peak_megabytes(version: Version, url: str, method: str, data: Path, rows: int) -> float:
    frames = {"large": cohort(100, 50), "small": cohort(1000, 50, seed=1)}
    with tempfile.TemporaryDirectory() as folder:
        version("command", "init", folder, "--sites", ",".join(frames), "--broker", url)
        with Parties(Path(folder), frames) as parties:
            parties.data["large"] = data
            parties.start(command=[*version.python, "-m", "fedlogit"], env=version.environment)
            study = Path(folder, "study.toml")
            study.write_text(f"formula = '{formula(50)}'\nmethod = '{method}'\n")
            version("command", "submit", parties.hub, study)
            assert parties.result("study", wait=600).n == rows + 1000
            status = Path(f"/proc/{parties.running['large'].pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def peaks(url: str, method: str, form: str, rows: int) -> Figures:
    label, figures = f"peak MB, {method}, {form}, design of {rows * 51 * 8 / 1e6:,.0f} MB", {}
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, f"rows.{form}")
        getattr(cohort(rows, 50), f"write_{form}")(data)
        for name in label, f"{label}, {RELEASE}":
            with Version(release=name != label) as version:
                figures[name] = _peak_megabytes(version, url, method, data, rows)
    return figures


def measure() -> Figures:
    # As pip has done for the release. Compiling at start leaves its own mark on the peak.
    for package in "app", "common", "worker":
        compileall.compile_dir(Path(__file__).resolve().parent.parent / package, quiet=1)
    figures = {}
    with Node() as node:
        url = node.start().url
        for method, form in ("glore", "parquet"), ("glore", "csv"), ("explorer", "parquet"):
            for rows in 1000, 1_000_000, 2_500_000:
                figures |= peaks(url, method, form, rows)
    return figures
