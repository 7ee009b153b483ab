"""One report for a plan, and several models side by side."""

import csv
import html
import re
from functools import cache

import numpy as np
import pytest

import fedlogit
from fedlogit.cli.output import Output
from fedlogit.common.plans.outcome import Revision, SiteStanding
from fedlogit.report import page
from fedlogit.report.rehearsal import SIMULATED
from support.data import cli
from support.results import SCRIPT, edited, patients, sites

PLAN = {
    "name": "paper",
    "purpose": f"Do men die sooner? {SCRIPT}",
    "defaults": {"evaluate": False, "variables": {"sex": {"levels": ["female", "male"]}}},
    "analyses": {
        "table": {"formula": "died ~ age", "describe": True},
        "primary": {"formula": "died ~ sex"},
        "adjusted": {"like": "primary", "formula": "died ~ sex + age"},
        "by_age": {"like": "primary", "formula": "died ~ sex * I(age > 60)"},
        "pressure": {"like": "primary", "formula": "pressure ~ sex", "family": "gaussian"},
        "broken": {"formula": "died ~ absent"},
    },
}


@cache
def paper():
    return fedlogit.run(PLAN, sites(patients(240)))


def changed(**fields):
    return fedlogit.PlanResult(paper()._outcome.model_copy(update=fields))


def shown(result):
    source = page.html(result._document()).partition("<body>")[2]
    assert "<script" not in source
    assert set(re.findall('href="#(analysis.*?)"', source)) <= set(re.findall('id="(.*?)"', source))
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", source)).split())


def test_the_report_has_the_purpose_the_provenance_and_every_analysis():
    text, provenance = shown(paper()), paper().to_dict()["provenance"]
    for part in PLAN["purpose"], provenance["digest"], provenance["date"][:10], "5 of 6 analyses":
        assert part in text
    assert all(text.count(f"{i}. {name} ") >= 2 for i, name in enumerate(PLAN["analyses"], 1))
    assert f"Analysis broken has no result. Failed: {paper().errors['broken']}" in text
    assert "no person's approval is on record" in text
    assert not re.search("(?i)rehearsal|amendment 1", text)


def test_it_names_the_approvers_and_marks_what_came_later():
    first = paper()._outcome.revisions[0]
    later = Revision(submitted=first.submitted + 60, digest="ab" * 32, added=["adjusted"])
    north = SiteStanding(revision=2, decision="approved", by="officer", fingerprint="f00d")
    text = shown(changed(revisions=[first, later], sites={"north": north}))
    assert "north approved officer f00d" in text
    assert "no person's approval" not in text
    assert text.count("3. adjusted (added in amendment 1)") == 2
    assert "adjusted (later)" in text and "primary (later)" not in text


def test_a_rehearsal_says_so_in_all_that_is_written(tmp_path):
    rehearsal = changed(simulated=True)
    assert "No patient is behind any number here" in shown(rehearsal).partition("Purpose")[0]
    assert all(path.name.startswith("rehearsal-") for path in rehearsal.save_tables(tmp_path))
    assert rehearsal.to_frame()["simulated"].all()
    assert "REHEARSAL" in rehearsal.save_figures(tmp_path, "svg")[0].read_text("utf-8")


def test_one_analysis_of_a_rehearsal_is_marked_too():
    model = edited(paper()["primary"], warnings=[SIMULATED])
    for result in model, fedlogit.side_by_side({"a": model}):
        assert shown(result).startswith("REHEARSAL")


def test_leaving_a_site_out_is_owned_up_to():
    analyses = dict(paper()._outcome.analyses)
    fewer = edited(paper()["adjusted"], sites=["north", "south"])._result
    analyses["adjusted"] = analyses["adjusted"].model_copy(update={"result": fewer})
    assert "differ by one site (west)" in shown(changed(analyses=analyses))
    assert "differ by one site" not in shown(paper())


def test_the_command_writes_a_saved_plan(tmp_path):
    paper().save(saved := tmp_path / "paper.json")
    files = "--output", tmp_path / "p.html", "--csv", tmp_path / "p.csv", "--tables", tmp_path / "t"
    assert cli("report", saved, *files).returncode == 0
    assert "Provenance" in (tmp_path / "p.html").read_text("utf-8")
    rows = csv.DictReader((tmp_path / "p.csv").read_text("utf-8").splitlines())
    estimates = {(row["analysis"], row["term"]): float(row["estimate"]) for row in rows}
    assert estimates["adjusted", "age"] == paper()["adjusted"].params["age"]
    assert list((tmp_path / "t").glob("table-*-primary-odds-ratios-for-died.csv"))


def test_a_plan_has_no_one_recalibrated_model(tmp_path):
    with pytest.raises(fedlogit.InputError, match=r"--save-recalibrated .* PLAN\.ANALYSIS"):
        Output(False, None, None, tmp_path / "model.json").write(paper())


def test_models_of_one_outcome_that_are_alike_stand_side_by_side():
    lines = paper().summary().partition("== Related analyses ==\n")[2].splitlines()
    assert lines[0] == "Models side by side: odds ratios (95% CI) for died"
    assert lines[1].split() == ["Predictor", "primary", "adjusted", "by_age"]
    (sex,) = (line for line in lines if line.startswith("sex: male vs female"))
    ratios = [np.exp(paper()[name].params["sex[T.male]"]) for name in ("primary", "adjusted")]
    assert list(map(float, re.findall(r"([\d.]+) \(", sex))) == pytest.approx(ratios, abs=0.005)


def test_many_models_get_a_row_each_and_say_their_outcome_and_measure():
    models = {name: paper()[name] for name in ("primary", "adjusted", "by_age", "pressure")}
    frame = fedlogit.side_by_side(models | {"again": paper()["primary"]}).to_frame()
    rows = {label: rest for label, *rest in frame.rows()}
    assert len(rows) == frame.height
    assert rows["sex: male vs female: pressure"][:3] == ["pressure", "240", "Difference"]
    assert rows["sex: male vs female: again"] == rows["sex: male vs female: primary"]
    assert sum(label.startswith("sex: male vs female: by_age, where") for label in rows) == 2


@pytest.mark.parametrize(("name", "why"), [("table", "not the result of a"), ("primry", "primary")])
def test_only_models_can_stand_side_by_side(name, why):
    with pytest.raises(fedlogit.InputError, match=why):
        paper().side_by_side("adjusted", name)
