"""The pages of an analyst and of the coordinator, also when the coordinator is silent."""

import time

import polars as pl
import pytest

from fedlogit.common.errors import BrokerError
from fedlogit.common.runtime.logic import Command
from fedlogit.common.studies.study import Study
from fedlogit.console import last_known
from fedlogit.console.server import application
from fedlogit.federation.analyst import requests
from fedlogit.federation.home import Home
from fedlogit.federation.operating import studies
from support.aimed import patients
from support.analysts import running_parties, until
from support.cohorts import FORMULA
from support.console import look
from support.plans import decide_plan, submit_plan

running = pytest.fixture(running_parties, name="running")
LONG = "a_study_whose_name_is_long_enough_to_fill_a_whole_screen_twice"
OFF_SCREEN = """[...document.querySelectorAll('td')]
    .filter(cell => cell.getBoundingClientRect().right > innerWidth).map(cell => cell.innerText)"""


def seen_whole(browser, url, name):
    text = look(browser, url, name)
    browser.resize(390, "screen")
    assert browser.value(OFF_SCREEN) == [], name
    return text


def test_a_silent_coordinator_or_broker_leaves_the_last_known_result(running, monkeypatch):
    studies.submit(running.homes["x"], Study(formula=FORMULA, name="fit", evaluate=False))
    running.x.result("fit", wait=60)
    client = application(running.homes["x"], "key", {"localhost"}).test_client()
    fresh = until(lambda: "reloads" not in (text := client.get("/key/study/fit").text) and text)
    assert "State: finished" in fresh
    assert "Drawn at" in fresh
    table = fresh[fresh.index('<div class="fedlogit') : fresh.index("</main>")]

    def check(cause):
        page = client.get("/key/study/fit").text
        assert cause in page
        assert "This is the last known state, from <time" in page
        assert table in page
        assert 'content="60"' in page
        overview = client.get("/key/").text
        assert cause in overview
        assert overview.count("not known") == 3

    running.down.add("coordinator")
    monkeypatch.setattr(last_known, "PATIENCE_SECONDS", 0.1)
    began = time.monotonic()
    check("The coordinator does not answer.")
    assert time.monotonic() - began < requests.PATIENCE_SECONDS  # no page waited for the request
    assert client.get("/key/study/other").status_code == 503
    running.down.clear()
    monkeypatch.setattr(last_known, "PATIENCE_SECONDS", 30)
    assert "does not answer" not in client.get("/key/").text

    def unreachable(home):
        raise BrokerError("connection refused")

    monkeypatch.setattr(Home, "transport", unreachable)
    check("the broker cannot be used (connection refused)")


def test_a_failed_or_cancelled_study_shows_its_formula(federation):
    federation.ask("failed", "died ~ absent")
    federation.ask("cancelled", "died ~ I(age / sbp)")
    client = federation.client("coordinator")
    assert "It was then waiting for" in client.get("/key/study/cancelled").text
    federation.stores["coordinator"].queue_command(federation.record("cancelled").cancellation())
    federation.run()
    for name, formula in ("failed", "died ~ absent"), ("cancelled", "died ~ I(age / sbp)"):
        page = client.get(f"/key/study/{name}").text
        assert f"state: {name}" in page
        assert f"<code>{formula}</code>" in page


@pytest.fixture
def connected(monkeypatch, tmp_path):
    monkeypatch.setattr(Home, "is_running", lambda home: True)
    Home.open(tmp_path / "coordinator").connected_path.touch()


def test_drift_shows_in_the_overview_and_all_fits_a_telephone(federation, connected, browser):
    federation.ask(LONG, "died ~ age + male", method="explorer")
    for month in range(3):
        federation.now += 40 * 86_400
        new = patients(200, seed=month, first=3000 + 200 * month)
        worse = pl.when(pl.int_range(200) % 3 == 0).then(1).otherwise("died")
        federation.data["north"].append(new.with_columns(died=worse.cast(new["died"].dtype)))
        federation.run()
    with federation.served("coordinator") as address:
        overview = seen_whole(browser, f"{address}/key/", "overview")
        assert "Calibration has drifted" in overview
        assert "reloads every 15 seconds" in overview
        page = seen_whole(browser, f"{address}/key/study/{LONG}", "drifted")
    for words in "Odds ratio", "Log odds scale", "Date (UTC)", "1 means no effect":
        assert words in page[page.index("The model over time") :]


def test_a_plan_shows_its_decisions_results_and_end(planning, connected, browser):
    models = {"main": {"formula": "died ~ age + male"}, "slip": {"formula": "died ~ absent"}}
    submit_plan(planning, models | {"table": models["main"] | {"describe": True}})
    planning.run()
    decide_plan(planning, sites=["north"], by="Officer N")
    planning.run()
    client = planning.client("coordinator")
    waiting = client.get("/key/study/paper").text
    assert "0 of 3 analyses done" in waiting
    assert "Officer N" in waiting
    assert waiting.count("not decided") == 2
    assert 'content="15"' in waiting
    assert client.get("/key/study/paper/analysis/main").status_code == 404

    decide_plan(planning, sites=["river", "city"])
    planning.run()
    ending = {"by": "Dr B", "reason": "<b>Published</b>"}
    planning.stores["coordinator"].queue_command(
        Command(action="cancel", study="paper", detail=ending)
    )
    planning.run()
    with planning.served("coordinator") as address:
        page = seen_whole(browser, f"{address}/key/study/paper", "analyst-plan")
        for words in "by Dr B", "<b>Published</b>", "2 of 3 analyses done, 1 failed", "absent":
            assert words in page
        assert "reloads" not in page
        main = seen_whole(browser, f"{address}/key/study/paper/analysis/main", "analysis")
        assert "Odds ratio" in main
        assert "Overall" in seen_whole(browser, f"{address}/key/study/paper/analysis/table", "t1")
        assert "Provenance" in look(browser, f"{address}/key/study/paper/report", "plan-report")
        browser.resize(390, "screen")
        intervals = browser.each(".forest td:nth-child(3)", "e.getBoundingClientRect().right")
        assert 0 < max(intervals) <= 390
