"""`fedlogit dictionary` and `fedlogit check`."""

import sys
import tomllib

import polars as pl
import pytest

from fedlogit.cli import main
from fedlogit.common.wire.identity import Identity
from fedlogit.federation.home import Home, Settings
from support.exports import CLEAN, FORMULA, WARDS, WRITERS, as_text, saved

STUDY = f'formula = "{FORMULA}"\n[variables.ward]\nlevels = {WARDS}\n'


@pytest.fixture
def run(monkeypatch, capsys):
    """The exit status, the output and the errors. In this process, which saves the imports."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fedlogit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def check(run, tmp_path):
    def check(text, *options):
        study = saved(tmp_path, STUDY, "study.toml")
        return run("check", study, "--data", saved(tmp_path, text), *options)

    return check


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "sav"])
def test_a_draft_with_a_formula_is_a_study_that_its_file_passes(run, tmp_path, suffix):
    file = tmp_path / f"site.{suffix}"
    WRITERS[suffix](CLEAN, file)
    status, draft, note = run("dictionary", file)
    assert status == 0
    assert "before you send it" in note
    assert tomllib.loads(draft)["variables"]["ward"] == {"levels": WARDS}
    study = saved(tmp_path, f'formula = "{FORMULA}"\n{draft}', "study.toml")
    assert run("check", study, "--data", file)[0] == 0


def test_a_draft_holds_nothing_rare_or_personal(run, tmp_path):
    secrets = {
        "diagnosis": ["flu"] * 60 + ["cold"] * 51 + ["kuru"] * 9,
        "code": [f"kuru{i}" for i in range(120)],
        "regulars": ["kuru"] * 20 + ["kurua"] * 20 + [f"p{i % 20}" for i in range(80)],
        "PatientName": ["kuru", "kurua"] * 60,
        "seen": ["1977-03-04", "1977-03-05"] * 60,
        "hospital_number": [1977001, 1977002] * 60,
        "stage": [1, 2] * 59 + [77, 77],
        "cost": [*range(119), 1977],
        'a "b".c': ["x", 'y"\\'] * 60,
    }
    draft = run("dictionary", saved(tmp_path, as_text(pl.DataFrame(secrets)), "kuru.csv"))[1]
    assert "kuru" not in draft
    assert "77" not in draft
    assert "rare values are left out" in draft
    shown = {name: entry for name, entry in tomllib.loads(draft)["variables"].items() if entry}
    assert shown == {"diagnosis": {"levels": ["cold", "flu"]}, 'a "b".c': {"levels": ["x", 'y"\\']}}


@pytest.mark.parametrize("text", ["Smith,54,1\nJones,61,0\n", "Ann,Lee,f\nJo,Wu,f\n", "Lee\nWu\n"])
def test_a_first_patient_is_not_drafted_as_the_column_names(run, tmp_path, text):
    status, draft, error = run("dictionary", saved(tmp_path, text))
    assert (status, draft) == (2, "")
    assert "no header" in error


def test_check_counts_rows_used_and_dropped(check):
    status, out, errors = check(as_text() + "1,NA,2,cardiac\n" * 130)
    assert status == 0
    assert "Rows used          120\nRows dropped       130 (missing: age 130)" in out
    assert "loses most of its rows, mainly because `age`" in errors


def test_check_reports_every_faulty_column_and_what_would_leave(check):
    status, _, errors = check(as_text() + "1,50,<0.5,cardiac\n1,50,2,icu\n")
    assert status == 2
    assert "row 122, column `dose`: `<0.5`" in errors
    assert "row 123, column `ward`: `icu`" in errors
    assert "would see: a level that the study does not declare in `ward`\n" in errors


def test_check_lists_every_refusal(check, tmp_path):
    rules = 'min_rows = 500\nmax_levels = 2\nallowed_columns = ["y", "age"]\nallowed_methods = []'
    status, out, _ = check(as_text(), "--policy", saved(tmp_path, rules, "policy.toml"))
    assert status == 1
    for text in "min_rows", "max_levels", "allowed_methods", "`dose` is not", "`ward` is not":
        assert out.count(text) == 1


def test_a_small_cell_is_left_to_the_other_sites(check):
    status, out, _ = check(as_text(CLEAN.filter(pl.col("ward") != "surgical")))
    assert status == 0
    assert "3 rows where `ward[T.surgical]` is 1; this site has 0" in out


def test_check_uses_the_home_s_settings_and_policy(check, tmp_path):
    home = Home.create(tmp_path / "a", Identity.generate("a"), Settings())
    home.data_settings_path.write_text('[variables.age]\ncolumn = "Alter"\n')
    home.policy_path.write_text("require_approval = true\n")
    text = as_text().replace("age", "Alter")
    status, out, _ = check(text, "--home", home.path)
    assert status == 0
    assert "fedlogit approve" in out
    assert check(text)[0] == 2
