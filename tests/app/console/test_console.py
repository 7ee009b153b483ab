"""The console, on the stores of a simulated federation, and in a real browser."""

import html
import re
import subprocess
import urllib.request

import polars as pl

from fedlogit.federation.home import Home
from fedlogit.federation.operating import studies
from support.aimed import patients
from support.console import look
from support.data import FEDLOGIT
from support.enrolment import run

MARKUP = "<img src=x onerror=document.title=1><b>&amp;"


def form(client, path):
    return {
        "decision": "approve",
        "by": "officer",
        "shown": re.search(r'name="shown" value="(\w+)', client.get(path).text)[1],
    }


def test_an_officer_approves_one_study_and_rejects_another_by_keyboard(federation, browser):
    federation.ask("mortality", "died ~ age + sbp + male")
    federation.ask("ratio")
    federation.ask("aimed", "died ~ I(5 + (pid == 1234))")
    with federation.served("north") as address:
        for name, tabs, reason in ("ratio", 1, "a known index"), ("aimed", 2, "it names a patient"):
            look(browser, f"{address}/key/", "site")
            link = browser.each("td a", f"e.textContent == '{name}' && e.href")
            text = look(browser, next(filter(None, link)), name)
            assert "is not plain" in text and "most like mortality" in text
            while browser.value("document.activeElement.id") != "by":
                browser.press("Tab")
            browser.call("Input.insertText", text="officer")
            browser.press("Tab")
            browser.call("Input.insertText", text=reason)
            browser.press("Enter")
            for _ in range(tabs):
                browser.press("Tab")
            browser.press("Enter", leaves=True)
            assert "is recorded" in browser.value("document.body.innerText")
            if name == "ratio":
                assert "200" in look(browser, f"{browser.value('location.href')}/check", "check")
        federation.run()
        assert "fewer than 3 patients" in look(browser, f"{address}/key/policy", "policy")
        assert "1 of them match" in look(browser, f"{address}/key/audit?q=KNOWN+index", "search")
        assert "entries is whole" in look(browser, f"{address}/key/audit", "audit")
    assert federation.decisions() == [
        ("ratio", "approved", "a known index"),
        ("aimed", "rejected", "it names a patient"),
    ]
    assert federation.record("aimed").state == "failed"
    assert set(federation.record("ratio").waiting) == {"river", "city"}


def test_the_coordinator_sees_whom_it_waits_for_and_a_model_over_time(federation, browser):
    federation.ask("live", "died ~ age + male", method="explorer")
    federation.data["north"].append(patients(80, seed=3, first=3000))
    federation.ask("ratio")
    with federation.served("coordinator") as address:
        assert "north, river, city" in look(browser, f"{address}/key/", "federation")
        assert "is not plain" in look(browser, f"{address}/key/study/ratio", "waiting")
        assert "680" in look(browser, f"{address}/key/study/live", "live")
        assert browser.each("figure svg")
        assert "A model for died" in look(browser, f"{address}/key/study/live/report", "report")


def test_a_table_1_is_shown_as_one(federation):
    federation.ask("table", "died ~ age + male", describe=True)
    for path in "/key/study/table", "/key/study/table/report":
        assert "Overall" in federation.client("coordinator").get(path).text


def test_markup_from_another_institution_stays_text(federation, browser):
    column, entry = f"`{MARKUP}`", {"levels": [MARKUP, "b"], "missing": [f"{MARKUP}?"]}
    for data in federation.data.values():
        level = pl.when(pl.col("male") == 1).then(pl.lit(MARKUP)).otherwise(pl.lit("b"))
        data.replace(
            data.frame.with_columns(level.alias(MARKUP), pl.col("age").alias(f"{MARKUP}2"))
        )
    fields = {"variables": {MARKUP: entry}, "complete_cases": [MARKUP]}
    federation.ask("done", f"died ~ {column}", **fields)
    path = federation.ask("odd", f"died ~ {column} + exp(`{MARKUP}2` / 99)", **fields)
    places = {"north": ["/key/", path, f"{path}/check", "/key/audit"]}
    places["coordinator"] = ["/key/study/odd", "/key/study/done", "/key/study/done/report"]
    for party, paths in places.items():
        with federation.served(party) as address:
            for each in paths:
                assert MARKUP in look(browser, address + each, "markup"), each
                assert not browser.each("img, b, script")
    assert MARKUP not in federation.client().get("/key/audit", query_string={"q": MARKUP}).text


def test_nothing_is_served_without_the_secret_or_under_a_foreign_name(federation):
    client, path = federation.client(), federation.ask("ratio")
    for refused in (
        client.get("/"),
        client.get(path.replace("key", "kez")),
        client.get("/key", headers={"Host": "rebound.example"}),
        client.get(path, headers={"Host": "localhost.example"}),
    ):
        assert refused.status_code == 403 and "key" not in refused.text
    assert "frame-ancestors 'none'" in client.get(path).headers["Content-Security-Policy"]


def test_a_forged_request_decides_nothing(federation):
    client, path = federation.client(), federation.ask("ratio")
    genuine = form(client, path)
    for headers in {"Origin": "http://elsewhere.example"}, {"Sec-Fetch-Site": "same-site"}:
        assert client.post(path, data=genuine, headers=headers).status_code == 403
    assert client.post(path, data={"decision": "approve"}).status_code == 400
    client.get(path, query_string=genuine)
    federation.run()
    assert federation.decisions() == []
    assert (
        client.post(path, data=genuine, headers={"Origin": "http://localhost"}).status_code == 303
    )


def test_a_decision_binds_to_the_study_that_was_shown(federation):
    client, first = federation.client(), federation.ask("ratio")
    stale = form(client, first)
    studies.cancel(Home.open(federation.folder / "coordinator"), "ratio")
    second = federation.ask("ratio", "died ~ I(5 + (pid == 1234))")
    assert client.post(first, data=stale).status_code == 404
    assert "has changed since it was shown" in client.post(second, data=stale).text
    federation.run()
    assert federation.decisions() == []


def test_a_rewritten_audit_log_is_not_shown_as_whole(federation):
    federation.ask("ratio")
    database = federation.stores["north"]._db
    database.executescript("DROP TRIGGER audit_no_update; UPDATE audit SET entry = entry || ' '")
    text = html.unescape(federation.client().get("/key/audit").text)
    assert "cannot be trusted" in text and "is whole" not in text


def test_the_command_prints_its_address_first(tmp_path):
    run("init", tmp_path, "--sites", "a,b", "--broker", "amqp://127.0.0.1:1")
    command = [*FEDLOGIT, "console", str(tmp_path / "a"), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().strip()
            assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]{32}/", url)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
                assert "Waiting for your decision" in page.read().decode()
        finally:
            process.terminate()
    assert not (tmp_path / "a" / "state.sqlite3").exists()
