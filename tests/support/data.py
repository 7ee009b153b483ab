"""The reference data, which lie beside the checkout and are not part of it."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

ROOT = Path(__file__).resolve().parents[2]
#: The command with a fresh interpreter, and as tests usually run it: see launcher.py.
FRESH = [sys.executable, "-m", "fedlogit"]
FEDLOGIT = [os.environ["FEDLOGIT_TEST_COMMAND"]] if "FEDLOGIT_TEST_COMMAND" in os.environ else FRESH


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"the reference data set {name} is not in ../shared/data")
    return path


def shared(name):
    return pl.read_csv(shared_file(name), null_values="?", infer_schema_length=None)


def cli(*arguments, **options):
    """Run the command as a user would."""
    command = [*FEDLOGIT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)


def everything(frame, outcome):
    """The formula with all of the frame's other columns."""
    return f"{outcome} ~ {' + '.join(name for name in frame.columns if name != outcome)}"
