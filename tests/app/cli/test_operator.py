"""What an operator's commands and a party's process refuse. No broker is needed."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from fedlogit.common.errors import AlreadyRunningError, BrokerError, FedlogitError, InputError
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.coordinator.lifecycle.submission import submission
from fedlogit.federation.home import Home
from fedlogit.federation.operating import studies
from fedlogit.federation.service import process, site
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt
from support.enrolment import run
from support.simulation import World


class Named(str):
    is_analyst = False


@pytest.fixture
def hub(tmp_path):
    run("init", tmp_path, "--sites", "a,b,c", "--broker", "amqp://localhost")
    (tmp_path / "heart.toml").write_text(f'formula = "{FORMULA}"')
    run("submit", tmp_path / COORDINATOR, tmp_path / "heart.toml")
    return tmp_path / COORDINATOR


@pytest.fixture
def world(monkeypatch):
    """The commands' functions take a `Named` for a party's home."""
    world = World(dealt(cohort(90), 3), policy=Policy(require_approval=True))
    monkeypatch.setattr(studies, "store_of", lambda name: nullcontext(world.stores[name]))
    return world


def test_a_mistyped_study_gets_the_nearest_name(hub):
    with pytest.raises(InputError, match=r"no study named hart.*heart"):
        run("result", hub, "hart")


def test_a_wait_that_runs_out_says_that_the_coordinator_is_not_running(hub):
    with pytest.raises(FedlogitError, match=r"not done after 0\.1 s: queued.*is not running"):
        run("result", hub, "heart", "--wait", 0.1)


def test_a_study_is_cancelled_once(hub):
    run("cancel", hub, "heart")
    with pytest.raises(InputError, match=r"already over \(cancelled\)"):
        run("cancel", hub, "heart")


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"sites": ["s0", "s9"]}, "site s9 is not on the roster"),
        ({"key_holders": ["s0"]}, "key_holders must be 2 to 5"),
        ({"key_holders": ["s0", "s2"], "sites": ["s0", "s1"]}, "key_holders must be 2 to 5"),
    ],
)
def test_a_study_names_only_sites_that_can_serve(world, fields, fault):
    with pytest.raises(InputError, match=fault):
        world.submit(method="explorer", **fields)


def test_a_study_needs_a_site():
    with pytest.raises(InputError, match="no sites yet"):
        submission(Study(formula=FORMULA), World({}).roster)


def test_only_a_running_explorer_model_is_evaluated_on_request(world):
    world.submit(name="exact")
    world.submit(method="explorer")
    world.run()
    with pytest.raises(InputError, match="not an EXPLORER study"):
        world.evaluate("exact")
    with pytest.raises(InputError, match="no model yet"):
        world.evaluate()
    studies.cancel(Named(COORDINATOR), "study")
    world.run()
    with pytest.raises(InputError, match="is over"):
        world.evaluate()


def test_a_rejection_is_final(world):
    world.submit(method="explorer")
    world.run()
    with pytest.raises(InputError, match=r"no open study named studdy.*study"):
        studies.decide("s0", "studdy", "approve")
    studies.decide("s0", "study", "reject")
    world.run()
    with pytest.raises(InputError, match="was rejected"):
        studies.decide("s0", "study", "approve")


def test_one_approval_never_covers_two_studies_of_one_name(world):
    world.submit()
    world.run()
    party = world.party("s0")
    party.act(lambda turn: party.logic.gate.engage(turn, "1" * 32, Study(formula="y ~ x1")))
    with pytest.raises(InputError, match="two open studies"):
        studies.decide("s0", "study", "approve")


def test_health_needs_a_process_and_a_connection(hub):
    home = Home.open(hub)
    with pytest.raises(FedlogitError, match="is not running"):
        run("health", hub)
    with home.lock():
        with pytest.raises(FedlogitError, match="cannot reach the broker"):
            run("health", hub)
        home.connected_path.touch()
        assert "running and connected" in run("health", hub)


def test_a_locked_queue_is_a_second_copy_only_at_the_start(hub, monkeypatch):
    def locked():
        raise AlreadyRunningError("another copy")

    monkeypatch.setattr(process, "_HANDOVER_SECONDS", 0)
    party = SimpleNamespace(connect=locked)
    running = process.Service(Home.open(hub), party, None)
    with pytest.raises(AlreadyRunningError):
        running.connect()
    party.connect = lambda: None
    running.connect()
    party.connect = locked
    with pytest.raises(BrokerError, match="an earlier connection"):
        running.connect()


def test_a_visit_gives_up_on_an_export_that_never_ends(monkeypatch):
    monkeypatch.setattr(site, "_DATA_SECONDS", 0.01)
    idle = SimpleNamespace(connect=lambda: None, step=lambda: False, stopping=False)
    with pytest.raises(FedlogitError, match="still being written"):
        site._visit(idle, SimpleNamespace(released=0, welcomed=True, unready=True), 0)
