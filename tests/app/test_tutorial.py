"""The tutorial's commands, as its page gives them, and its studies in a guarded federation."""

import contextlib
import glob
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import fedlogit
from fedlogit.cli import build
from fedlogit.common.intake.loading import load_study
from fedlogit.worker.disclosure.policy import Policy
from support.simulation import World

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder that a reader ends in, and all that was printed."""
    folder, printed = tmp_path_factory.mktemp("tutorial"), ""
    for line in "".join(blocks("sh")).splitlines():
        program, *words = shlex.split(line)
        if program == "cd":
            folder /= words[0]
            continue
        assert program == "fedlogit"
        with contextlib.chdir(folder):
            words = [each for word in words for each in sorted(glob.glob(word)) or [word]]
            done = CliRunner().invoke(build(), words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        printed += done.output
    return folder, printed


def plain(html):
    return " ".join(re.sub(r"<[^>]+>", " ", html).split())


def test_the_page_shows_what_the_commands_give(followed):
    folder, printed = followed
    assert len(blocks("text")) >= 3
    for line in "".join(blocks("text")).splitlines():
        assert " ".join(line.split()) in " ".join(printed.split())
    for study in blocks("toml"):
        name = "survival" if study.startswith("[analyses.") else "mortality"
        name = "rehabilitation" if "effect = true" in study else name
        assert study in (folder / f"{name}.toml").read_text()
    assert "Number at risk" in (folder / "survival.html").read_text("utf-8")
    rows = re.findall(r"^\| (.*\(\d.*\)) \|$", PAGE, re.MULTILINE)
    report = re.sub(
        r" (&lt;)?0\.\d{3}(?= (?!\(|to ))",
        "",
        plain((folder / "mortality.html").read_text("utf-8")),
    )
    assert len(rows) >= 4
    assert [row for row in rows if row.replace(" | ", " ") not in report] == []
    for name in "mortality", "develop", "validate":
        assert 'aria-label="Flow chart"' in (folder / f"{name}.html").read_text("utf-8")


@pytest.mark.long
def test_the_single_studies_need_no_approval_under_format_2(followed, tmp_path):
    folder, _ = followed
    sites = {path.stem: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}
    world, found = World(sites, policy=Policy(format=2)), {}
    assert len(sites) == 4
    for name in "table1", "paper", "develop", "validate":
        path = tmp_path / f"{name}.toml"
        path.write_bytes((folder / path.name).read_bytes())
        found[name] = world.outcome(**dict(load_study(path)))
        if name == "develop":
            fedlogit.Result(found[name]).save(tmp_path / "model.json")
    assert [step.n for step in found["paper"].flow] == [6000, 5917, 5481, 5106]
    assert found["table1"].description.variables[0].median == 65
    assert found["paper"].crude
    assert found["develop"].cross_validation.auc == pytest.approx(0.8, abs=0.01)
    assert "too high overall" in found["validate"].warnings[0]
    assert found["paper"].variables["killip"].label == "Killip class"


def test_a_flag_narrows_the_files_conditions_and_the_file_validates_its_own_model(followed):
    folder, _ = followed
    files, study = sorted(folder.glob("*.csv")), folder / "develop.toml"
    study.with_name("own.toml").write_text(study.read_text().replace("cross_validate", "# "))
    older = fedlogit.validate(
        folder / "model.json", files, study=folder / "own.toml", include="age >= 65"
    )
    assert older.include == ["age >= 40", "transferred == 0", "year < 2024", "age >= 65"]
    assert "rcs(age, c(" in older.formula
