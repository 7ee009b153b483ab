"""Analysts' studies through real homes, with the parties in one thread and a broker in memory."""

import json
import threading
import time

import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.party import Party
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.embedded import EmbeddedBroker
from fedlogit.common.wire.authorship import signed
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Hello
from fedlogit.console.server import application
from fedlogit.coordinator.analyst_requests import desk
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.coordinator.lifecycle.submission import submission
from fedlogit.federation import stores
from fedlogit.federation.analyst import requests
from fedlogit.federation.enrolment import trial
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status, studies
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.site import SiteLogic
from support.cohorts import FORMULA, LiveData, cohort, dealt, distance, pooled
from support.enrolment import run

ROWS = cohort(600).with_columns(
    sex=pl.when(pl.col("x3") == 1).then(pl.lit("male")).otherwise(pl.lit("female")),
    fate=pl.when(pl.col("y") == 1).then(pl.lit("dead")).otherwise(pl.lit("living")),
)
OFFER = {name: [] for name in ("y", "x1", "x2", "x3")} | {
    "sex": ["male", "female"],
    "fate": ["dead", "living"],
}


class Running:
    def __init__(self, folder):
        frames = dealt(ROWS, 3)
        made = trial.init(folder, list(frames), Broker.parse("amqp://localhost"), ["x", "y"])
        self.homes = {home.name: home for home in made}
        self.keys = {home.name: Keyring(home.identity, home.roster()) for home in made}
        self.gates = {
            name: Gate(self.keys[name], LiveData(frame), Policy(offer=OFFER))
            for name, frame in frames.items()
        }
        self.x, self.y, self.hub = (fedlogit.connect(folder / n) for n in ("x", "y", "coordinator"))
        self.down, self.stopping = set(), False
        self.thread = threading.Thread(target=self._serve)

    def _serve(self):
        logics = {name: SiteLogic(gate) for name, gate in self.gates.items()}
        parties = []
        for name, logic in {
            "coordinator": CoordinatorLogic(self.keys["coordinator"]),
            **logics,
        }.items():
            parts = self.keys[name], stores.writing(self.homes[name])
            parties.append(Party(*parts, self.homes[name].transport(), logic, life=Life(*parts)))
            parties[-1].connect()
        while not self.stopping:
            busy = [party.step(0) for party in parties if party.keys.name not in self.down]
            if not any(busy):
                time.sleep(0.01)
        for party in parties:
            party.close()

    def at_site(self, name):
        return status.status(self.homes[name])["studies"]

    def log(self, name):
        with studies.view_of(self.homes[name]) as store:
            return store.audit_log()

    def pin(self, party, analyst, member):
        roster = self.homes[party].roster()
        members = {n: m for n, m in (roster.members | {analyst: member}).items() if m}
        self.keys[party].roster = roster.model_copy(update={"members": members})


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.fixture
def running(tmp_path, monkeypatch):
    broker = EmbeddedBroker(["s0", "s1", "s2", "x", "y"])
    monkeypatch.setattr(Home, "transport", lambda home: broker.transport(home.name))
    parties = Running(tmp_path)
    parties.thread.start()
    try:
        until(lambda: [len(each["sites"]) for each in parties.hub.variables()][:1] == [3])
        yield parties
    finally:
        parties.stopping = True
        parties.thread.join()


def test_a_result_waits_for_its_analyst_and_for_no_other(running, monkeypatch):
    monkeypatch.setattr(desk, "MAX_PAYLOAD_BYTES", 1000)  # so that a reply has several parts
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
