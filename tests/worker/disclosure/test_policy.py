"""A site's policy, judged by what leaves the site."""

import tomllib

import polars as pl
import pytest

from fedlogit.common.errors import FedlogitError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Refusal, Task, Upload
from fedlogit.common.wire.packing import pack
from fedlogit.worker.disclosure.policy import (
    DEFAULT_POLICY_FILE,
    TRIAL_POLICY_FILE,
    UNRESTRICTED,
    Policy,
)
from support.cohorts import FORMULA, cohort, dealt
from support.simulation import World

METHODS = pytest.mark.parametrize("method", ["glore", "explorer"])
FRAME = cohort(120).with_columns(
    rare=(pl.int_range(120) < 2).cast(int),
    common=(pl.int_range(120) > 1).cast(int),
    dose=(pl.int_range(120) < 2) * 2.5,
    ward=pl.Series(["a", "a", *["b", "c"] * 59]),
)


def releases(world, site=None):
    return [seen.message for seen in world.sent(Answer | Upload, site)]


def beyond_the_profile(world):
    return [m for m in releases(world) if (m.exchange > 1 if m.kind == "answer" else m.phase)]


def test_the_written_policy_is_the_default_one():
    assert Policy(**tomllib.loads(DEFAULT_POLICY_FILE)) == Policy(format=2)
    assert Policy(**tomllib.loads(TRIAL_POLICY_FILE)) == Policy()


@METHODS
@pytest.mark.parametrize(
    ("rule", "setting"),
    [
        ("min_rows", 61),
        ("allowed_columns", ["y", "x1", "x2", "x3"]),
        ("allowed_methods", ["validate"]),
        ("max_levels", 2),
    ],
)
def test_a_site_that_refuses_sends_only_the_rule(rule, setting, method):
    world = World(dealt(FRAME, 2))
    world.policies["s1"] = Policy(**{rule: setting})
    with pytest.raises(FedlogitError, match=f"site s1: refused by policy rule {rule}:"):
        world.outcome(
            "y ~ x1 + ward", variables={"ward": {"levels": ["a", "b", "c"]}}, method=method
        )
    assert releases(world, "s1") == []
    assert "refused" in [entry["event"] for entry in world.stores["s1"].audit_log()]


@METHODS
def test_a_lone_site_releases_nothing(method):
    world = World(dealt(FRAME, 2))
    with pytest.raises(FedlogitError, match="min_sites"):
        world.outcome(sites=["s0"], method=method)
    assert releases(world) == []


POOLED = [
    ("min_cell", {"formula": "y ~ x1 + rare"}),
    ("min_cell", {"formula": "y ~ x1 + common"}),
    ("min_cell", {"formula": "y ~ x1 + dose"}),
    ("min_cell", {"formula": "rare ~ x1"}),
    ("min_cell", {"formula": "y ~ ward", "variables": {"ward": {"levels": ["a", "b", "c"]}}}),
    ("min_rows_per_term", {"formula": "y ~ " + " + ".join(f"I(x1 + {k})" for k in range(40))}),
]


@METHODS
@pytest.mark.parametrize("careless", [False, True], ids=["checked twice", "by the sites alone"])
@pytest.mark.parametrize(("rule", "study"), POOLED)
def test_pooled_rules_stop_a_study_after_its_profile(rule, study, careless, method, monkeypatch):
    for module in ("analyses.profile", "explorer.model") if careless else ():
        monkeypatch.setattr(f"fedlogit.coordinator.{module}.check_pooled", lambda *_: None)
    world = World(dealt(FRAME, 2))
    world.submit(**study, method=method)
    world.run()
    record = world.record()
    told = [record.error or "", *(wait.reason for wait in record.waiting.values())]
    assert any(f"rule {rule}:" in text for text in told)
    assert beyond_the_profile(world) == []


def test_a_rare_cell_at_one_site_is_fine_when_the_pool_has_enough():
    cases, controls = (FRAME.filter(y=value) for value in (1, 0))
    frames = {
        "a": pl.concat([cases[:1], controls[:30]]),
        "b": pl.concat([cases[1:], controls[30:]]),
    }
    assert World(frames).outcome().n == 120


def test_rounds_are_capped():
    world = World(dealt(FRAME, 2), policy=Policy(max_rounds=3))
    with pytest.raises(FedlogitError, match="rule max_rounds"):
        world.outcome()
    assert max(answer.exchange for answer in releases(world)) == 3


@METHODS
def test_a_study_waits_for_approval(method):
    world = World(dealt(FRAME, 2))
    world.policies["s1"] = Policy(require_approval=True)
    world.submit(method=method)
    world.run()
    assert "approval" in world.record().waiting["s1"].reason
    assert releases(world, "s1") == []
    world.decide("s1", "approve")
    world.run()
    assert world.result().n == 120


def test_a_rejected_study_fails_with_the_sites_name():
    world = World(dealt(FRAME, 2), policy=Policy(require_approval=True))
    world.submit()
    world.run()
    world.decide("s1", "reject")
    world.run()
    assert "site s1: refused by policy rule require_approval" in world.record().error
    assert releases(world) == []


def altered(**changes):
    """What s0 does with its first task, sent again under a later number with these changes."""
    world = World(dealt(FRAME, 3))
    world.leave("s2")
    world.submit()
    world.run()
    task = next(seen.message for seen in world.sent(Task) if seen.recipient == "s0")
    changes = {key: value(task) if callable(value) else value for key, value in changes.items()}
    before = len(world.wire)
    changed = Task(**dict(task) | {"exchange": 2} | changes)
    world.party(COORDINATOR).act(lambda turn: turn.send("s0", changed))
    world.quiesce()
    return [seen.message for seen in world.wire[before:] if isinstance(seen.message, Answer)]


def test_a_site_answers_a_proper_next_task():
    assert len(altered()) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"sites": ("s0", "s1")},
        {"mode": "open"},
        {"mode": "sum", "requests": [{"function": "warm_start"}]},
        {"requests": [{"function": "__import__"}]},
        {"study": lambda task: task.study.model_copy(update={"formula": "y ~ x1"})},
        {"run": "1" * 32, "sites": ("s0", "s0")},
        {"run": "1" * 32, "sites": ("s0", COORDINATOR)},
        {"run": "1" * 32, "sites": ("s0", "made-up")},
        {"run": "1" * 32, "rows_of": "2" * 32},
    ],
    ids=[
        "without the absent site",
        "unmasked",
        "before the pooled rules",
        "an unknown function",
        "another formula than the approved one",
        "itself as its partner",
        "the coordinator as its partner",
        "a partner that is not on the roster",
        "rows of an unknown study",
    ],
)
def test_a_site_does_not_answer_a_task_that_would_expose_it(changes):
    assert altered(**changes) == []


@METHODS
def test_a_fault_in_the_data_leaves_as_a_column_and_a_kind(method, caplog):
    frames = dealt(FRAME, 2)
    spoilt = frames["s1"]["x2"].cast(str).scatter(41, "<0.5 Jones")
    frames["s1"] = frames["s1"].with_columns(spoilt)
    world = World(frames)
    with pytest.raises(FedlogitError, match=r"site s1: [a-z ,]+ in `x2`$") as raised:
        world.outcome(method=method)
    assert raised.value.exit_status == 2
    assert b"Jones" not in pack([seen.message for seen in world.wire])
    assert "Jones" not in str(world.stores["s1"].audit_log())
    assert "Jones" in caplog.text


def test_a_site_that_fails_in_a_later_round_is_named_without_its_data(monkeypatch):
    def broken(rows, *_):
        raise ValueError(f"cannot use {rows.x[1, 0]}")

    monkeypatch.setattr("fedlogit.worker.queries.glore.likelihood_sums", broken)
    world = World(dealt(FRAME, 2), policy=UNRESTRICTED)
    with pytest.raises(FedlogitError, match=r"^site s\d: an unexpected ValueError at the site$"):
        world.outcome(FORMULA)
    assert world.sent(Refusal)[0].message.exchange > 1


def test_small_counts_of_dropped_rows_are_not_reported():
    frame = FRAME.with_columns(
        FRAME["x1"].clone().scatter([0], None), FRAME["x2"].clone().scatter(range(5, 12), None)
    )
    dropped = World(dealt(frame, 2)).outcome().dropped
    assert dropped.by_variable == {"x1": None, "x2": 7}
