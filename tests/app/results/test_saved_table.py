"""Table 1 is read back by `report`, and can be made from any model's study file."""

import json
from functools import cache

import pytest

import fedlogit
from fedlogit.cli.predict import report
from support.results import patients, sites

FORMULA = "died ~ age + stage + treated"
FRAME = patients(200).assign(treated=lambda rows: rows.index % 2)
FRAME.loc[:20, "age"] = None


@cache
def described():
    labels = {"age": {"label": "Age at entry", "unit": "years"}}
    return fedlogit.describe(FORMULA, sites(FRAME), variables=labels, include=["marker > 0.3"])


def test_report_gives_a_saved_table_again(tmp_path, capsys):
    table, saved = described(), tmp_path / "table.json"
    table.save(saved)
    table.report(tmp_path / "first.html")
    report(saved, tmp_path / "again.html", tmp_path / "table.csv")
    assert (tmp_path / "again.html").read_text() == (tmp_path / "first.html").read_text()
    assert "Age at entry" in (tmp_path / "table.csv").read_text()
    report(saved)
    assert capsys.readouterr().out == table.summary(warnings=False) + "\n"


def test_a_table_of_the_release_is_read_and_a_damaged_one_refused(tmp_path, capsys):
    later, saved = ("dictionary", "dropped", "fedlogit_version"), tmp_path / "table.json"
    keys = {key: value for key, value in described().to_dict().items() if key not in later}
    saved.write_text(json.dumps(keys))
    report(saved)
    assert f"{described().variables[0].mean:.1f} (" in capsys.readouterr().out
    keys["by_outcome"]["1"]["variables"].pop()
    saved.write_text(json.dumps(keys))
    with pytest.raises(fedlogit.InputError, match="other variables"):
        report(saved)


def test_describe_passes_over_how_a_model_is_fitted(tmp_path):
    study = tmp_path / "model.toml"
    study.write_text(
        'formula = "died ~ age"\nimpute = 5\ncrude = true\nvariables.age.range = [0, 120]'
    )
    table = fedlogit.describe(study=study, sites=sites(FRAME))
    assert (table.n, table.variables[0].missing) == (200, 21)
    assert table.variables[0].mean == pytest.approx(FRAME.age.mean())
    assert fedlogit.describe(study=study, sites=sites(FRAME), epsilon=1000).privacy
    with pytest.raises(fedlogit.InputError, match="impute does not go with describe"):
        fedlogit.describe(FORMULA, sites(FRAME), impute=5)
