"""Analysts' studies through real homes, with the parties in one thread and a broker in memory."""

import json
import time

import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import signed
from fedlogit.common.wire.messages import Hello
from fedlogit.console.server import application
from fedlogit.coordinator.analyst_requests import handler
from fedlogit.coordinator.lifecycle.submission import submission
from fedlogit.federation.analyst import requests
from fedlogit.federation.analyst.offers import with_levels
from fedlogit.federation.operating import status, studies
from fedlogit.worker.disclosure.policy import Policy
from support.analysts import ROWS, until
from support.cohorts import FORMULA, dealt, distance, pooled
from support.enrolment import run


def test_a_result_waits_for_its_analyst_and_for_no_other(running, monkeypatch):
    monkeypatch.setattr(handler, "MAX_PAYLOAD_BYTES", 1000)  # so that a reply has several parts
    stages = []
    running.down = {"s1"}
    with pytest.raises(FedlogitError, match=r"model1 is not done.*waiting for.*s1"):
        running.x.fit(FORMULA, name="model1", wait=0.5, progress=stages.append)
    assert stages[0].startswith("model1: ")
    for attempt in running.y.result, running.y.cancel:
        with pytest.raises(InputError, match=r"^y has no study named model1$"):
            attempt("model1")
    assert running.y.status() == []
    running.down = set()
    result = fedlogit.connect(running.homes["x"].path).result("model1", wait=60)
    assert (
        distance(studies.result(running.homes["x"], "model1", None), pooled(FORMULA, ROWS)) < 1e-6
    )
    assert result.to_dict() == running.hub.result("model1").to_dict()
    asked = next(entry for entry in running.log("s0") if entry["event"] == "asked")
    assert asked["analyst"] == "x"
    browser = application(running.homes["x"], "secret", {"localhost"}).test_client()
    assert "model1" in browser.get("/secret/").text
    assert "Intercept" in browser.get("/secret/study/model1").text


def test_not_even_a_cancelled_study_can_be_overwritten_by_another(running):
    running.down = {"s1"}
    with pytest.raises(FedlogitError, match="not done"):
        running.x.fit(FORMULA, name="mine", wait=0)
    running.x.cancel("mine")
    for name, fault in ("mine", "someone else has"), ("mine.evaluation", "reserved"):
        with pytest.raises(InputError, match=fault):
            running.y.fit(FORMULA, name=name, wait=0)
    assert [(each["name"], each["state"]) for each in running.x.status()] == [("mine", "cancelled")]


def test_a_submission_outlasts_an_absent_coordinator_and_a_late_refusal_is_told(
    running, monkeypatch, tmp_path
):
    running.down = {"coordinator"}
    time.sleep(0.1)
    with monkeypatch.context() as patch:
        patch.setattr(requests, "PATIENCE_SECONDS", 0.1)
        for name, more in ("good", ""), ("bad", "sites = ['s9']"):
            (tmp_path / f"{name}.toml").write_text(f"formula = '{FORMULA}'\n{more}")
            run("submit", tmp_path / "x", tmp_path / f"{name}.toml")
        facts = json.loads(run("status", tmp_path / "x", "--json"))
    assert not facts["running"]
    assert [each["state"] for each in facts["studies"]] == ["queued", "queued"]
    running.down = set()
    assert "Intercept" in run("result", tmp_path / "x", "good", "--wait", 60)
    assert {each["name"]: each["state"] for each in running.x.status()}["bad"] == "failed"
    with pytest.raises(InputError, match="bad was not taken: site s9 is not on the roster"):
        running.x.result("bad")


def test_offers_fill_in_levels_and_catch_a_wrong_name(running):
    assert "sex   male, female" in run("variables", running.homes["x"].path)
    with pytest.raises(InputError, match=r"does not offer `sexx` \(did you mean `sex`"):
        running.x.fit("y ~ sexx")
    with pytest.raises(InputError, match="say which is the `event`"):
        running.x.fit("fate ~ sex")
    assert running.hub.status() == []
    running.hub.fit("fate ~ x1 + sex", variables={"fate": {"event": "dead"}}, name="m", wait=60)
    found = studies.result(running.homes["coordinator"], "m", None).coefficients
    assert found[2].term == "sex[T.female]"
    assert found[2].estimate == pytest.approx(-pooled("y ~ x1 + x3", ROWS).params[2])


def test_the_coordinators_file_gets_only_the_levels_that_it_cannot_run_without(running, tmp_path):
    home, file = running.homes["coordinator"], tmp_path / "m.toml"
    until(lambda: all(site.offer for site in studies.overview(home).sites.values()))
    file.write_text('name = "m"\nformula = "y ~ x1 + sex"\nevaluate = false\n')
    run("submit", home.path, file)
    assert studies.result(home, "m", 60).coefficients[2].term == "sex[T.female]"
    known = studies.overview(home)
    for site in known.sites.values():
        site.offer["x3"] = ["0", "1"]
    as_written = Study(formula="y ~ x3 + not_offered")
    assert with_levels(as_written, known, only_needed=True) == as_written


def test_sites_take_the_studies_that_follow_from_a_signed_one(running):
    running.gates["s2"].policy = Policy(allowed_analysts=("y",))
    with pytest.raises(FedlogitError, match="does not serve x"):
        running.x.describe(FORMULA, wait=60)
    result = running.x.fit("y ~ rcs(x1, 3)", skip_refusals=True, evaluate=False, wait=60)
    assert result.to_dict()["sites"] == ["s0", "s1"]
    running.y.select("y ~ x1 + x2", method="explorer", name="live", wait=60)
    name = studies.evaluate(running.homes["y"], "live")
    assert running.y.result(name, wait=60).to_dict()["auc"] > 0.6
    assert [each["analyst"] for each in running.at_site("s0")][:1] == ["y"]


def test_a_site_waits_for_an_unknown_analyst_and_a_revocation_ends_its_studies(running):
    member = running.homes["x"].identity.member
    running.pin("s0", "x", None)
    running.gates["s0"].policy = Policy(require_approval=True)
    with pytest.raises(FedlogitError, match="not done"):
        running.x.fit(FORMULA, name="m", wait=0)
    until(lambda: "pinned a roster with analyst x" in str(running.x.status()))
    assert running.at_site("s0")[0]["analyst"] == "unverified, said to be x"
    running.pin("s0", "x", member)
    until(lambda: "analyst: x" in status.describe_study(running.at_site("s0")[0]))
    running.pin("coordinator", "x", member.model_copy(update={"revoked": True}))
    until(lambda: running.hub.status()[0]["state"] == "cancelled")
    with pytest.raises(FedlogitError, match="analyst x was revoked"):
        running.x.result("m")


def test_nobody_can_put_an_analysts_name_to_another_study(running):
    study = signed(Study(name="m", formula="y ~ x1"), running.keys["x"])
    with pytest.raises(InputError, match="not signed by y"):
        requests.ask(running.homes["y"], requests.request("submit", study=study))
    with studies.store_of(running.homes["coordinator"]) as store:
        changed = study.model_copy(update={"formula": "y ~ x2"})
        store.queue_command(submission(changed, running.homes["x"].roster()))
    with pytest.raises(FedlogitError, match="not one that analyst x signed"):
        running.hub.result("m", wait=60)
    assert "released" not in {entry["event"] for entry in running.log("s0")}


def test_an_analyst_that_speaks_as_a_site_is_not_heard(running):
    with requests._visit(running.homes["x"]) as party:
        party.act(lambda turn: turn.send("coordinator", Hello(number=1)))
        party.flush()
    running.x.status()
    with studies.view_of(running.homes["coordinator"]) as store:
        assert (store.get("hello/x"), store.get("life/x")) == (None, None)


def test_the_other_analyses_give_what_they_give_on_one_machine(running):
    def numbers(result):
        return [row["estimate"] for row in result.to_dict()["coefficients"]]

    frames = dealt(ROWS, 3)
    model = fedlogit.fit("y ~ x1", frames, evaluate=False)
    options = {"external": model, "estimator": "cml", "evaluate": False}
    extended = running.x.extend("y ~ x1 + x2", wait=60, **options)
    assert numbers(extended) == pytest.approx(
        numbers(fedlogit.extend("y ~ x1 + x2", frames, **options))
    )
    auc = fedlogit.validate(model, frames).to_dict()["auc"]
    assert running.x.validate(model, wait=60).to_dict()["auc"] == pytest.approx(auc, abs=1e-3)
    table = running.x.describe("y ~ sex", include=["x1 > 40"], wait=60).to_dict()
    assert table["n"] == (ROWS["x1"] > 40).sum()
    ranges = {"x1": {"range": (0, 100)}}
    private = running.x.describe("y ~ x1", variables=ranges, epsilon=3.9, wait=60)
    assert private.privacy.epsilon == 3.9
    assert private.n == pytest.approx(ROWS.height, abs=100)
    with pytest.raises(InputError, match="`policy` is for a run on one machine"):
        running.x.fit(FORMULA, policy={})
