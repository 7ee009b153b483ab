"""A live model at a site: its own copy, its earlier versions, and how well it has predicted."""

import io
import json
import time

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from typer.testing import CliRunner

import fedlogit
from fedlogit.cli import build
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.wire.messages import Bulletin
from fedlogit.federation.home import Home
from fedlogit.federation.operating import results, site_models
from fedlogit.worker.explorer import site_model
from support.aimed import patients
from support.console import SITES, look
from support.enrolment import run
from support.plans import decide_plan, run_plan, submit_plan

FORMULA, DAY = "died ~ age + male", 86_400


def sicker(n, seed, first):
    rows = patients(n, seed=seed, first=first)
    return rows.with_columns(died=pl.when(pl.int_range(n) % 3 == 0).then(1).otherwise("died"))


def with_site_effects(federation):
    federation.ask("risk", FORMULA, method="explorer", site_effects="fixed")
    for site in SITES:
        federation.decide(site, "approve")
    federation.run()


def held(federation, name="risk", site="north", version=None):
    return results.result(Home.open(federation.folder / site), name, None, None, version)


def risks(model, rows):
    beta = model.params
    return expit(beta["Intercept"] + beta["age"] * rows["age"] + beta["male"] * rows["male"])


def test_a_site_predicts_offline_with_its_own_baseline_and_names_the_version(planning, tmp_path):
    federation = planning
    federation.now = time.time() - 3.5 * DAY
    federation.data["north"].replace(own := sicker(400, 7, 9000))
    with_site_effects(federation)
    pooled, home, saved = federation.result("risk"), tmp_path / "north", tmp_path / "model.json"
    version = pooled.posterior.version
    printed = run("result", home, "risk", "--save", saved)
    assert f"version {version}, as north received it" in printed
    assert "3 days" in printed
    model = fedlogit.Result.load(saved)
    assert model.params["age"] == pytest.approx(pooled.coefficients[1].estimate, rel=1e-9)
    assert model.params["Intercept"] > pooled.coefficients[0].estimate + 0.3

    own.write_csv(rows := tmp_path / "rows.csv")
    plain = CliRunner().invoke(build(), ["predict", str(saved), str(rows)])
    frame = pl.read_csv(io.StringIO(plain.stdout))
    assert frame.columns == ["probability", "lower", "upper"]
    assert frame["probability"].sum() == pytest.approx(own["died"].sum(), rel=0.02)
    assert f"Version {version} of the live model risk, with the baseline of north" in plain.stderr
    assert "3 days old" in plain.stderr
    marked = pl.read_csv(io.StringIO(run("predict", saved, rows, "--with-version")))
    assert marked.drop("model_version").equals(frame)
    assert set(marked["model_version"]) == {f"risk@{version}"}
    from_pandas = model.predict(pd.read_csv(rows), with_version=True)
    assert from_pandas["probability"].dtype == float
    assert from_pandas["model_version"][0] == f"risk@{version}"

    saved.write_text(
        json.dumps({"formula": "died ~ 1", "coefficients": [{"term": "Intercept", "estimate": 0}]})
    )
    with pytest.raises(InputError, match="only the saved result of a live model"):
        run("predict", saved, rows, "--with-version")


def test_earlier_versions_are_thinned_and_outlast_the_study(federation, monkeypatch):
    monkeypatch.setattr(site_model, "KEPT_VERSIONS", 7)
    monkeypatch.setattr(site_model, "_NEWEST", 3)
    federation.ask("risk", FORMULA, method="explorer")
    used = []
    for month in range(3):
        used.append(held(federation))
        federation.now += 30 * DAY
        federation.data["river"].append(patients(100, seed=month, first=3000 + 100 * month))
        federation.run()
    newest, store = held(federation), federation.stores["north"]
    assert list(newest.params.values()) == pytest.approx(
        [row.estimate for row in federation.result("risk").coefficients], rel=1e-12
    )
    assert newest.posterior.version > len(list(store.keys("model/version/"))) == 7
    for earlier in used:  # Each stood for a month, so the steps in between went first.
        again = held(federation, version=earlier.posterior.version)
        assert (again.params, again.n) == (earlier.params, earlier.n)
        assert "an earlier version" in again.warnings[0]
    gone = min(set(range(1, 99)) - set(newest.at_site.versions))
    with pytest.raises(InputError, match=f"does not hold version {gone} of risk; the nearest"):
        held(federation, version=gone)
    with pytest.raises(InputError, match="for a site's home"):
        held(federation, site="coordinator", version=1)

    federation.stores["coordinator"].queue_command(federation.record("risk").cancellation())
    federation.run()
    assert held(federation).params == newest.params
    assert "has ended" in held(federation).warnings[0]


def test_the_console_shows_how_well_it_predicted_this_sites_new_patients(planning, browser):
    federation = planning
    with_site_effects(federation)
    expected = []
    for month in range(3):
        federation.now += 35 * DAY
        new = sicker(150, month, 3000 + 200 * month)
        risk, died = risks(held(federation), new).to_numpy(), new["died"].to_numpy()
        expected.append((150, died.sum(), risk.sum(), np.mean((died - risk) ** 2)))
        federation.data["north"].append(new)
        federation.data["city"].append(patients(100, seed=9 + month, first=7000 + 100 * month))
        federation.run()
        federation.kill("north")
        federation.run()
    study = federation.record("risk").run
    periods, briers = site_models.own_calibration(federation.stores["north"], study)
    found = [(p.n, p.observed, p.expected, b) for p, b in zip(periods, briers, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert not held(federation).posterior.calibration  # A saved model may be passed on.

    assert f"/key/model/{study}" in federation.client().get("/key/").text
    with federation.served("north") as address:
        page = look(browser, f"{address}/key/model/{study}", "site-model")
    for words in "These figures stay at this site", f"{briers[0]:.3f}", "Calibration over time":
        assert words in page
    assert "No new patient" in federation.client("river").get(f"/key/model/{study}").text


def test_a_live_model_of_a_plan_at_a_site(planning):
    live = {"risk": {"formula": FORMULA, "method": "explorer"}}
    submit_plan(planning, live)
    planning.run()
    assert planning.sent(Bulletin)
    with pytest.raises(FedlogitError, match="yet to be sent a model"):
        held(planning, "paper.risk")
    home, plan = planning.folder / "north", planning.record("paper.risk").study.plan.run
    assert "continues until the plan ends" in planning.client().get(f"/key/plan/{plan}").text
    assert "until the plan ends" in run("status", home)
    decide_plan(planning)
    assert run_plan(planning, live).state == "finished"
    assert held(planning, "paper")["risk"].params == held(planning, "paper.risk").params
    assert "/key/model/" in planning.client().get(f"/key/plan/{plan}").text
    for party in "north", "coordinator":
        assert "paper" in run("status", planning.folder / party, "--open")

    planning.data["north"].replace(SITES["north"][:120])
    planning.run()
    assert "fedlogit approve HOME paper.risk" in run("status", home)
    run("approve", home, "paper.risk", "--by", "Officer")
    planning.run()
    assert held(planning, "paper.risk").n == 520
