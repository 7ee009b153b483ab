"""A site does what a person there decided, whether or not its worker is running."""

import tomllib
from contextlib import nullcontext

import polars as pl
import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.runtime.logic import Command
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Answer
from fedlogit.console import analyses
from fedlogit.federation.operating import explorer, status, studies
from fedlogit.worker.disclosure.gate import site_studies
from fedlogit.worker.disclosure.policy import DEFAULT_POLICY_FILE, Policy
from support.aimed import Trial


@pytest.fixture
def trial(monkeypatch):
    """Makes a federation in which a site's name stands in for its home."""

    def make(**policy):
        world = Trial(monkeypatch, 2, **policy)
        for name in "store_of", "view_of":
            monkeypatch.setattr(studies, name, lambda site: nullcontext(world.stores[site]))
        return world

    return make


def shown(world):
    return studies.as_shown(world.stores["s0"], site_studies(world.stores["s0"])[0])


def logged(world, event):
    return [entry for entry in world.stores["s0"].audit_log() if entry["event"] == event]


def set_policy(world, **policy):
    for site in world.data:
        world.party(site).logic.gate.policy = world.policies[site] = Policy(format=2, **policy)
    world.run()


@pytest.mark.parametrize("first", ["reject", "withdraw"])
def test_an_approval_cannot_overturn_a_queued_refusal(trial, first):
    world = trial(require_approval=True)
    world.ask("died ~ age")
    tab = shown(world)
    studies.decide("s0", world.last, first)
    for page in tab, None:
        with pytest.raises(InputError, match=r"was (decided|rejected|withdrawn)"):
            studies.decide("s0", world.last, "approve", shown=page)
    world.approve()  # as an earlier release would have queued it
    assert world.latest.state == "failed" and not world.sent(Answer, "s0")
    assert not logged(world, "approved")


def test_a_double_click_is_one_approval(trial):
    world = trial(require_approval=True)
    world.ask("died ~ age")
    tab = shown(world)
    studies.decide("s0", world.last, "approve", shown=tab)
    with pytest.raises(InputError, match="was decided"):
        studies.decide("s0", world.last, "approve", shown=tab)
    studies.decide("s0", world.last, "approve")
    world.run()
    assert len(logged(world, "approved")) == 1


def test_the_page_says_that_validating_by_site_shows_the_sites_own_totals():
    leaves = analyses.what_leaves([Study(formula="y ~ x", cross_validate="sites")], ["a", "b"])
    assert "The coordinator can work out this site's own totals." in leaves


def test_rejecting_a_loss_keeps_the_rows_and_the_site(trial, few_rounds):
    world = trial()
    world.ask("died ~ age", method="explorer")
    world.data["s0"].replace(world.data["s0"].frame[:100])
    world.run()
    tab = shown(world)
    studies.decide("s0", world.last, "reject", reason="cut short", shown=tab)
    with pytest.raises(InputError, match="was refused"):
        studies.decide("s0", world.last, "approve")
    world.run()
    facts = {"state": "open", "name": "x"} | explorer.site_facts(
        world.stores["s0"], world.latest.run
    )
    assert world.result(world.last).n == 600 and not status.awaits_approval(facts)
    assert shown(world) != tab and "was refused" in explorer.describe_facts(facts)[1]
    assert logged(world, "refused a loss of rows")[0]["reason"] == "cut short"
    studies.decide("s0", world.last, "approve", reason="it is meant")
    world.run()
    assert world.result(world.last).n == 500
    assert logged(world, "confirmed a loss of rows")[0]["reason"] == "it is meant"


def test_a_rejected_loss_that_was_mended_meanwhile_withdraws_nothing(trial, few_rounds):
    world = trial()
    world.ask("died ~ age", method="explorer")
    detail = {"run": world.latest.run, "change": ["new", "gone"]}
    world.stores["s0"].queue_command(Command(action="reject", study=world.last, detail=detail))
    world.run()
    assert world.result(world.last).n == 600


def test_raising_the_cap_releases_a_waiting_study(trial):
    world = trial(max_unattended=0)
    assert not world.ask("died ~ age")
    set_policy(world, max_unattended=1)
    assert world.latest.state == "finished"
    assert not world.ask("died ~ sbp") and "max_unattended" in world.told


def test_a_study_that_waited_for_approval_is_held_to_the_cap(trial):
    world = trial(require_approval=True)
    world.ask("died ~ age")
    set_policy(world, max_unattended=0)
    assert "max_unattended" in world.told and not world.sent(Answer)


@pytest.mark.parametrize("formula", ["died ~ sbp", "died ~ sbp + I(age >= 60)"])
def test_an_approved_correction_is_not_asked_about_again(trial, formula):
    world = trial()
    world.ask(formula)
    first, rows = world.last, world.data["s0"].frame

    def correct(by):
        changed = rows[:1].with_columns(pl.col("sbp") + by)
        world.data["s0"].replace(pl.concat([changed, rows[1:]]))

    correct(1)
    assert not world.ask(formula)
    assert f"earlier study, {first}:" in world.told and "complete_cases" not in world.told
    world.approve()
    world.ask(formula)
    assert world.latest.state == "finished"
    assert not world.ask("died ~ sbp + male")  # The approval was of other totals.
    correct(2)
    assert not world.ask(formula)


def test_raising_min_cell_in_the_enrolled_policy_zeroes_the_budget():
    stricter = DEFAULT_POLICY_FILE.replace("min_cell = 3", "min_cell = 10")
    assert Policy(**tomllib.loads(stricter)).epsilon_budget == 0
    assert Policy(**tomllib.loads(DEFAULT_POLICY_FILE)).epsilon_budget == 4
