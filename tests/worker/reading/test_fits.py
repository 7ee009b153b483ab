"""From files to a fit."""

import gzip
import json

import polars as pl
import pytest

import fedlogit
from support.cohorts import distance, pooled
from support.data import cli, shared, shared_file
from support.exports import CLEAN, FORMULA, WRITERS, as_text, patients, saved

HEART = "disease ~ age + sex + C(cp) + chol + oldpeak"
OTHER = patients(seed=1).filter(pl.col("ward") != "surgical")
YES_NO = CLEAN.with_columns(pl.col("y").replace_strict({0: "No", 1: "YES"}))
TEXTS = {
    "csv": as_text(),
    "german.csv": f"Export\n\n{as_text(YES_NO, ';', ',')};;;\n".encode("cp1252"),
    "txt": as_text(separator="\t", lineterminator="\r\n").encode("utf-16"),
    "csv.gz": gzip.compress(as_text().encode()),
}


@pytest.fixture(scope="module")
def clean_fit():
    result = fedlogit.fit(FORMULA, sites={"a": CLEAN, "b": OTHER})
    assert distance(result, pooled(FORMULA, pl.concat([CLEAN, OTHER]))) < 1e-6
    return result


@pytest.mark.parametrize("suffix", [*TEXTS, *WRITERS])
def test_each_form_gives_the_fit_of_the_clean_data(tmp_path, clean_fit, suffix):
    file = tmp_path / f"a.{suffix}"
    if suffix in TEXTS:
        saved(tmp_path, TEXTS[suffix], file.name)
    else:
        WRITERS[suffix](CLEAN, file)
    result = fedlogit.fit(FORMULA, sites={"a": file, "b": OTHER})
    assert result.coefficients == clean_fit.coefficients
    assert result.n == clean_fit.n
    added = [text for text in result.warnings if text not in clean_fit.warnings]
    assert ["Windows-1252" in text for text in added] == [True] * (suffix == "german.csv")


def test_the_heart_data_fit_by_hospital_as_they_stand():
    result = fedlogit.fit(HEART, sites=shared_file("heart_disease"), site_column="site")
    complete = shared("heart_disease").drop_nulls(["chol", "oldpeak"])
    assert result.n == complete.height
    assert distance(result, pooled(HEART, complete)) < 1e-6


def test_a_cholesterol_of_zero_declared_missing_empties_one_hospital(tmp_path):
    study = saved(tmp_path, f'formula = "{HEART}"\n[variables.chol]\nmissing = [0]\n', "a.toml")
    file = shared_file("heart_disease")
    done = cli("fit", file, "--study", study, "--site-column", "site", "--json")
    assert done.returncode == 0, done.stderr
    (warning,) = [line for line in done.stderr.splitlines() if "no usable rows" in line]
    assert "switzerland" in warning
    assert "`chol`" in warning
    complete = shared("heart_disease").drop_nulls("oldpeak").filter(pl.col("chol") > 0)
    assert json.loads(done.stdout)["n"] == complete.height


def test_a_fault_is_shown_to_the_owner_of_the_file_and_a_setting_mends_it(tmp_path):
    file = saved(tmp_path, as_text() + "1,50,<0.5,cardiac\n")
    done = cli("fit", file, "--formula", FORMULA)
    assert done.returncode == 2
    assert "site.csv, row 122, column `dose`: `<0.5`" in done.stderr
    assert "Traceback" not in done.stderr
    settings = saved(tmp_path, '[variables.dose]\ncodes = { "<0.5" = 0.25 }\n', "data.toml")
    done = cli("fit", file, "--formula", FORMULA, "--data-settings", settings, "--json")
    assert json.loads(done.stdout)["n"] == 121
