"""Real processes on a real broker: the commands, kill -9, and sites that come and go."""

import json
import logging
import stat
import subprocess
import time

import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import InputError
from fedlogit.worker.queries import glore
from support.cohorts import FORMULA, cohort, dealt, distance
from support.data import FEDLOGIT, cli
from support.enrolment import run, running_federation
from support.processes import Parties, eventually

pytestmark = pytest.mark.broker

FRAME, MORE = cohort(300), cohort(120, seed=1)
FRAMES = dealt(FRAME, 3)


@pytest.fixture(autouse=True)
def quiet_afterwards():
    """A worker that ran in this process has added its log handler."""
    logger = logging.getLogger("fedlogit")
    handlers, level = list(logger.handlers), logger.level
    yield
    logger.handlers[:], logger.level = handlers, level


@pytest.fixture(scope="module")
def expected():
    return fedlogit.fit(FORMULA, sites=FRAMES)


def posterior(*frames):
    return fedlogit.fit(FORMULA, sites=[pl.concat(frames)], method="explorer")


def assert_same_numbers(result, expected):
    for key in "coefficients", "covariance", "rounds", "auc", "hosmer_lemeshow":
        assert result.to_dict()[key] == expected.to_dict()[key]


def test_a_trial_from_init_to_a_clean_stop(tmp_path, broker_url, expected):
    with Parties(tmp_path, FRAMES, broker_url) as parties:
        parties.submit("first")
        assert parties.study("first")["state"] == "queued"
        with pytest.raises(InputError, match="already queued"):
            parties.submit("first")
        parties.start("coordinator", "s0", "s1")
        eventually(lambda: [w["site"] for w in parties.study("first")["waiting_for"]] == ["s2"])
        assert "waiting for s2 since 20" in run("status", parties.hub)
        early = cli("result", parties.hub, "first", "--wait", 0.2)
        assert (early.returncode, early.stdout) == (1, "")
        assert "waiting for s2" in early.stderr

        follow = [*FEDLOGIT, "status", parties.hub, "--json", "--follow"]
        follower = parties.enter_context(subprocess.Popen(follow, stdout=subprocess.PIPE))
        parties.callback(follower.kill)
        parties.start("s2")
        assert_same_numbers(parties.printed_result("first"), expected)
        while json.loads(follower.stdout.readline())["studies"][0]["state"] != "finished":
            pass

        second_copy = cli(*parties.arguments("s0"))
        assert second_copy.returncode == 1
        assert "another copy of s0" in second_copy.stderr
        with pytest.raises(InputError, match="already a study named first"):
            parties.submit("first")

        parties.submit("typo", formula="y ~ x9")
        with pytest.raises(InputError, match=r"study typo: site s\d: .* in `x9`"):
            parties.result("typo")

        for process in parties.running.values():
            process.terminate()
        assert [process.wait(30) for process in parties.running.values()] == [0] * 4
        value = repr(FRAME["x1"][0])[:8]
        assert not any(value in parties.log(name) for name in parties.running)
        entries = [
            json.loads(line) for line in run("audit", tmp_path / "s0", "--json").splitlines()
        ]
        first, *between, last = (entry for entry in entries if entry["study"] == "first")
        assert (first["event"], last["event"]) == ("asked", "closed")
        assert {entry["exchange"] for entry in between} == set(range(1, expected.exchanges + 1))
        for path in (tmp_path / "s0").glob("state.sqlite3*"):
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
            assert FRAME["x1"][:2].to_numpy().tobytes() not in path.read_bytes()


def test_approval_policy_changes_and_cancelling(tmp_path, broker_url, expected):
    with Parties(tmp_path, FRAMES, broker_url) as parties:
        parties.start()
        parties.await_connected()
        policy = tmp_path / "s1" / "policy.toml"
        policy.write_text("require_aproval = true\n")
        parties.submit("asked")
        parties.submit("dropped")
        eventually(lambda: "paused until this is mended" in parties.log("s1"))
        policy.write_text("require_approval = true\n")
        eventually(lambda: run("status", parties.hub).count("waiting for approval") == 2)
        assert f"awaiting approval\n  formula: {FORMULA}" in run("status", tmp_path / "s1")
        assert parties.releases("s1") == 0
        run("cancel", parties.hub, "dropped")
        run("approve", tmp_path / "s1", "asked")
        assert_same_numbers(parties.result("asked"), expected)
        with pytest.raises(fedlogit.FedlogitError, match="was cancelled"):
            parties.result("dropped")
        eventually(lambda: not parties.status("s1")["studies"])


def test_kill_9_of_a_worker_the_coordinator_and_the_broker(tmp_path, own_node, expected):
    with Parties(tmp_path, FRAMES, own_node.url) as parties:
        parties.start()
        parties.await_connected()
        own_node.settle()
        parties.submit("exact")
        parties.submit("online", "explorer")
        for victim, progress in ("s1", 2), ("coordinator", 6), ("broker", 9), ("s0", 12):
            eventually(lambda: parties.releases("s1") >= progress)  # noqa: B023
            if victim == "broker":
                own_node.kill()
                own_node.start()
            else:
                parties.kill(victim)
                parties.start(victim)
        assert_same_numbers(parties.result("exact"), expected)
        assert distance(parties.settled_at("online", 300), posterior(FRAME)) < 1e-4

        for number, victim in enumerate(["s0", "coordinator", "s2"], 1):
            before = parties.releases("s0")
            parties.export("s0", pl.concat([FRAMES["s0"], MORE[: 40 * number]]))
            eventually(lambda: parties.releases("s0") > before)  # noqa: B023
            parties.kill(victim)
            parties.start(victim)
        reference = posterior(FRAME, MORE)
        parties.settled_at("online", 420)
        eventually(lambda: distance(parties.result("online"), reference) < 1e-4, 30)


def test_sites_that_only_visit_in_turn(tmp_path, broker_url, expected):
    with Parties(tmp_path, FRAMES, broker_url) as parties:
        parties.start("coordinator")
        parties.await_connected()
        parties.submit("exact")
        parties.submit("online", "explorer")
        assert cli(*parties.arguments("s0"), "--once").returncode == 0
        for site in (parties.sites * 10)[1:]:
            parties.visit(site)
        online = parties.result("online", wait=None)
        assert online.n == 300
        assert distance(online, posterior(FRAME)) < 1e-3
        assert_same_numbers(parties.result("exact", wait=5), expected)


def test_explorer_carries_on_without_a_site_and_watches_a_growing_file(tmp_path, broker_url):
    with Parties(tmp_path, FRAMES, broker_url) as parties:
        parties.start()
        parties.submit("online", "explorer")
        parties.settled_at("online", 300)
        parties.kill("s0")
        text = MORE.write_csv(include_header=False)
        with (tmp_path / "s1.csv").open("a") as file:
            # What is before the cut is well formed, so only the open file gives it away.
            cut = text.index("\n", len(text) // 2) + 1
            file.write(text[:cut])
            file.flush()
            time.sleep(1.5)
            assert parties.result("online", wait=None).n == 300
            file.write(text[cut:])
        eventually(lambda: parties.result("online", wait=None).n == 420)
        parties.start("s0")
        reference = posterior(FRAME, MORE)
        eventually(lambda: distance(parties.result("online"), reference) < 1e-4)
        run("evaluate", parties.hub, "online")
        parties.result("online.evaluation")
        assert parties.result("online").auc == pytest.approx(reference.auc, abs=1e-4)
        run("withdraw", tmp_path / "s2", "online")
        assert parties.settled_at("online", 320).sites == ["s0", "s1"]


def test_every_kind_of_study_gives_what_it_gives_on_one_machine(tmp_path, broker_url):
    model = fedlogit.fit("y ~ x1 + x2", [cohort(3000, seed=2)])
    model.save(tmp_path / "model.json")
    studies = {
        "selected": ("[select]", fedlogit.select(FORMULA, FRAMES)),
        "extended": (
            "[extend]\nexternal = 'model.json'",
            fedlogit.extend(FORMULA, FRAMES, external=model),
        ),
        "penalised": ("firth = true", fedlogit.fit(FORMULA, FRAMES, firth=True)),
    }
    with Parties(tmp_path, FRAMES, broker_url) as parties:
        parties.start()
        for name, (more, _) in studies.items():
            parties.submit(name, more=more)
        parties.submit("validated", formula="y ~ x1 + x2", more="validation = 'model.json'")
        parties.submit("online", "explorer")
        for name, (_, alone) in studies.items():
            assert_same_numbers(parties.result(name), alone)
        assert parties.result("validated").auc == fedlogit.validate(model, FRAMES).auc
        parties.settled_at("online", 300)
        run("evaluate", parties.hub, "online")
        eventually(lambda: parties.result("online").auc)
        assert parties.result("online").auc == pytest.approx(posterior(FRAME).auc, abs=1e-3)


@pytest.mark.long
def test_a_fit_over_mutual_tls(tmp_path, expected):
    guarded = fedlogit.fit(FORMULA, sites=FRAMES, policy={"format": 2})  # it starts elsewhere
    with running_federation(tmp_path, FRAMES), Parties(tmp_path, FRAMES) as parties:
        parties.start()
        parties.submit("secure")
        found = parties.result("secure")
        for key in "coefficients", "covariance", "rounds":
            assert found.to_dict()[key] == guarded.to_dict()[key]
        assert distance(found, expected) < 1e-8
        # Enrolled sites demand disclosure control, whose coarser groups give the AUC a wider bound.
        bounds = found.evaluation.auc_error_bound + expected.evaluation.auc_error_bound
        assert abs(found.auc - expected.auc) <= bounds
        assert found.hosmer_lemeshow.df == expected.hosmer_lemeshow.df
        assert cli("health", tmp_path / "s0").returncode == 0


@pytest.mark.long
def test_a_computation_that_outlasts_the_heartbeat_is_answered_once(
    broker_url, monkeypatch, expected
):
    calls, local_fit = [], glore.local_fit

    def slow(*arguments, **options):
        calls.append(time.sleep(5))
        return local_fit(*arguments, **options)

    monkeypatch.setattr(glore, "local_fit", slow)
    result = fedlogit.fit(FORMULA, sites=FRAMES, broker=f"{broker_url}?heartbeat=1")
    assert_same_numbers(result, expected)
    assert len(calls) == 3


def test_a_one_machine_run_leaves_nothing_on_the_broker(own_node):
    fedlogit.fit(FORMULA, sites=FRAMES, broker=own_node.url, method="explorer")
    with pytest.raises(InputError):
        fedlogit.fit("y ~ log(x3)", sites=FRAMES, broker=own_node.url)
    assert "fedlogit" not in own_node.ctl("list_queues") + own_node.ctl("list_exchanges")
