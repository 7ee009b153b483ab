"""The package as others get it, and the checks on its source."""

import json
import shutil
import subprocess
import sys

import pytest

from support.cohorts import FORMULA, cohort
from support.data import ROOT
from support.upgrades import python_of


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    """The source, so that nothing is built in the checkout."""
    for folder in "app", "common", "coordinator", "worker":
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / "source" / folder, ignore=ignored)
    for file in "pyproject.toml", "README.md":
        shutil.copy(ROOT / file, tmp_path / "source")
    return tmp_path / "source"


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_copy_fits_a_model_outside_the_checkout(origin, copy, tmp_path):
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-C", copy
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]:
            call(*git, *step)
        requirement = f"git+{copy.as_uri()}"
    target, options = tmp_path / "installed", ["--no-deps", "--no-build-isolation", "--no-index"]
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-compile",
        *options,
        "--target",
        target,
        requirement,
    )
    shutil.rmtree(copy)
    assert {path.name for path in target.iterdir() if "dist-info" not in path.name} == {
        "bin",
        "fedlogit",
    }
    cohort(200).write_csv(tmp_path / "a.csv")
    python, environment = python_of(target)
    command = *python, target / "bin" / "fedlogit", "fit", "a.csv", "--json"
    printed = call(
        *command, "--formula", FORMULA, "--report", "r.html", cwd=tmp_path, env=environment
    )
    assert json.loads(printed)["n"] == 200
    assert "<svg" in (tmp_path / "r.html").read_text()


def test_the_source_checks_catch_planted_faults(tmp_path):
    for folder in "app", "common", "coordinator", "worker":
        for path in (ROOT / folder).rglob("*.py"):
            empty = tmp_path / path.relative_to(ROOT)
            empty.parent.mkdir(parents=True, exist_ok=True)
            empty.touch()
    planted = {
        "common/__init__.py": "size: int = 'large'\n",
        "worker/site.py": "import fedlogit.coordinator\n",
        "common/formulas/design.py": "import fedlogit.common.wire\n",
        "worker/reading/tables/source.py": "import fedlogit.worker.sums.rows\n",
        "worker/sums/blocks.py": "import fedlogit.worker.reading.tables.table\n",
    }
    for name, text in planted.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, ROOT / "scripts" / "check_source.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "fedlogit.worker is not allowed to import fedlogit.coordinator" in done.stdout
    assert "common.formulas is not allowed to import fedlogit.common.wire" in done.stdout
    assert "No cycle between folders BROKEN" in done.stdout
    assert "Incompatible types in assignment" in done.stdout
