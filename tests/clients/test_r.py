"""Runs the R package's own tests, in clients/r/tests, against this tree's command."""

import os
import re
import resource
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from support.data import FEDLOGIT, FRESH
from support.enrolment import run
from support.processes import Parties

PACKAGE = Path(__file__).parents[2] / "clients" / "r"
NEEDED = "jsonlite", "processx", "testthat", "broom", "survival", "MASS", "nnet"
# A skipped test would hide a command that R did not find, so it counts as a failure.
TESTS = """
given <- commandArgs(TRUE)
done <- testthat::test_dir(given[1], given[2], invert = as.logical(given[3]), reporter = "summary",
                           package = "fedlogit", load_package = "installed")
done <- as.data.frame(done)
stopifnot(nrow(done) > 0, !done$skipped, done$warning == 0)
"""
IN_THE_C_LOCALE = """
options(fedlogit.command = commandArgs(TRUE), warn = 2)
rows <- data.frame(y = sin(1:30), town = c("Zürich", "Bern", "東京"))
fit <- fedlogit::fed_fit(y ~ town, list("Köln" = rows), family = gaussian, evaluate = FALSE)
theirs <- coef(lm(y ~ town, rows))
bytes <- function(text) lapply(text, charToRaw)
stopifnot(all.equal(unname(coef(fit)), unname(theirs)), identical(bytes(fit$sites), bytes("Köln")),
          identical(bytes(names(coef(fit))), bytes(names(theirs))))
"""


def _r(*command, env=None):
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _lacking():
    if not shutil.which("Rscript"):
        return "R"
    lacking = "cat(Filter(function(name) system.file(package = name) == '', commandArgs(TRUE)))"
    return _r("Rscript", "-e", lacking, *NEEDED)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """One in which R finds the package and the command."""
    if lacking := _lacking():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"these tests need {lacking}; scripts/ensure-system-packages.sh installs it")
    folder = tmp_path_factory.mktemp("r")
    _r(
        "R",
        "CMD",
        "INSTALL",
        "--no-docs",
        "--no-byte-compile",
        "--no-test-load",
        "-l",
        folder,
        PACKAGE,
    )
    # R and testthat change the locale and a limit, and the quick start needs them as they were.
    locale = {name: value for name, value in os.environ.items() if name.startswith(("LC_", "LANG"))}
    words = [
        "env",
        "-u",
        "LANG",
        "-u",
        "LANGUAGE",
        "-u",
        "LC_ALL",
        "-u",
        "LC_COLLATE",
        "-u",
        "PYTHONIOENCODING",
    ]
    words += [f"{name}={value}" for name, value in locale.items()]
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    (command := folder / "bin" / "fedlogit").parent.mkdir()
    command.write_text(f'#!/bin/sh\nulimit -Sn {files}\nexec {shlex.join(words + FEDLOGIT)} "$@"\n')
    command.chmod(0o755)
    libraries = os.pathsep.join(filter(None, [str(folder), os.environ.get("R_LIBS")]))
    path = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"R_LIBS": libraries, "PATH": path, "LC_ALL": "C.UTF-8"}


def _testthat(environment, folder, *, federation):
    # testthat writes beside the tests, so it gets a copy.
    tests = shutil.copytree(PACKAGE / "tests" / "testthat", folder / "testthat")
    (script := folder / "run.R").write_text(TESTS)
    invert = "FALSE" if federation else "TRUE"
    _r("Rscript", script, tests, "federation", invert, env=environment | {"TESTTHAT_EDITION": "3"})


def test_on_one_machine(environment, tmp_path):
    _testthat(environment, tmp_path, federation=False)


def test_the_manual_runs_as_it_is_written(environment, tmp_path):
    page = (PACKAGE.parents[1] / "docs" / "r.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```r\n(.*?)```", page, re.DOTALL)
    code = "".join(block for block in blocks if "fed_connect" not in block)
    (script := tmp_path / "run.R").write_text(f"setwd(commandArgs(TRUE))\n{code}")
    assert "education6-11yrs" in _r("Rscript", script, tmp_path, env=environment)
    assert (tmp_path / "paper.docx").read_bytes().startswith(b"PK")


def test_the_real_command_starts_from_r_in_the_c_locale(environment, tmp_path):
    """The quick start would hide what R's environment does to a new Python."""
    (command := tmp_path / "fedlogit").write_text(f'#!/bin/sh\nexec {shlex.join(FRESH)} "$@"\n')
    command.chmod(0o755)
    (script := tmp_path / "run.R").write_text(IN_THE_C_LOCALE, encoding="utf-8")
    _r("Rscript", script, command, env=environment | {"LC_ALL": "C"})


def _patients(seed, n=150):
    random = np.random.default_rng(seed)
    age = random.normal(60, 10, n)
    died = random.random(n) < 1 / (1 + np.exp((60 - age) / 15))
    sex, days = random.choice(["female", "male"], n), random.integers(1, 900, n)
    return pl.DataFrame({"died": died.astype(int), "age": age, "sex": sex, "days": days})


@pytest.mark.broker
def test_in_a_federation(environment, tmp_path, broker_url):
    folder = tmp_path / "trial"
    run("init", folder, "--sites", "a,b,c", "--analysts", "ana", "--broker", broker_url)
    with Parties(folder, {site: _patients(seed) for seed, site in enumerate("abc")}) as parties:
        parties.start()
        parties.await_connected()
        named = environment | {"FEDLOGIT_TEST_FEDERATION": str(folder)}
        _testthat(named, tmp_path, federation=True)
