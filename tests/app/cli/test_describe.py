"""`describe` and `--include` as a user runs them."""

import json

import polars as pl

from support.data import cli
from support.patients import patients

FRAME = patients()
ADULTS = FRAME.filter(pl.col("age") >= 40)
WOMEN = ADULTS.filter(sex="female")
INCLUDE = ["--include", "age >= 40", "--include", "sex == 'female'"]


def test_describe_prints_json_and_writes_a_spreadsheet(tmp_path):
    FRAME.write_csv(data := tmp_path / "a.csv")
    options = "--formula", "y ~ age + ward", *INCLUDE, "--json", "--csv", tmp_path / "table.csv"
    done = cli("describe", data, *options)
    assert (done.returncode, done.stderr) == (0, "")
    table = json.loads(done.stdout)
    assert [step["n"] for step in table["flow"]] == [400, len(ADULTS), len(WOMEN)]
    assert table["variables"][0]["median"] == WOMEN["age"].median()
    assert pl.read_csv(tmp_path / "table.csv")["Overall"][0] == str(len(WOMEN))


def test_check_shows_a_site_its_flow(tmp_path):
    FRAME.write_csv(data := tmp_path / "a.csv")
    (study := tmp_path / "study.toml").write_text('formula = "y ~ sbp"\ninclude = "age >= 40"\n')
    done = cli("check", study, "--data", data)
    assert f"{len(ADULTS)} with age >= 40 ({400 - len(ADULTS)} left out)" in done.stdout
