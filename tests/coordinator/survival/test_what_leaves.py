"""All that the coordinator can open in a survival study, and what a site refuses to answer."""

import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fedlogit
from fedlogit.common.disclosure.blind_tests import NO_TICKET, PRIME, BlindTest
from fedlogit.common.queries.grid import GridCheck, GridSearch, GridSums, Terms
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.survival import curves, grid
from fedlogit.coordinator.engine.exchange import Exchange
from fedlogit.worker.disclosure.policy import Policy
from support.simulation import World

LEAST = 3
POLICY = {"format": 1, "min_cell": LEAST}
CURVES = "Surv(time, status) ~ arm"


def cohort(n=240, seed=1):
    random = np.random.default_rng(seed)
    arm, x = random.integers(0, 2, n), random.normal(50, 10, n)
    event, lost = random.exponential(400 + 200 * arm), random.uniform(1, 1500, n)
    columns = {"time": np.minimum(event, lost), "status": (event < lost).astype(int)}
    return pl.DataFrame(columns | {"arm": arm, "x": x})


def split(frame):
    return {name: frame[i::3] for i, name in enumerate("abc")}


@pytest.fixture
def opened(monkeypatch):
    """Each request with its total, as the coordinator unmasks them."""
    seen, totals = [], Exchange.totals

    def recording(self, parts):
        found = totals(self, parts)
        seen.extend(zip(self._asks, found, strict=True))
        return found

    monkeypatch.setattr(Exchange, "totals", recording)
    return seen


def sums_of_few(values):
    return np.concatenate([values, (values[:, None] + values)[np.triu_indices(len(values), 1)]])


def assert_none_is_of_few(numbers, frame):
    """No number, and no step between neighbours, is the sum of one or two patients' values."""
    numbers = np.concatenate([numbers, np.abs(np.diff(numbers))])
    for column in "time", "x":
        few = np.sort(sums_of_few(frame[column].to_numpy()))
        nearest = few[np.searchsorted(few, numbers - 1e-9).clip(max=len(few) - 1)]
        assert np.abs(nearest - numbers).min() > 1e-9


def numbers_in(opened):
    return np.concatenate([np.array(t, float) for ask, t in opened if ask.mode != "open"])


def test_the_inspection_finds_a_sum_over_a_risk_set():
    frame = cohort().sort("time")
    with pytest.raises(AssertionError):
        assert_none_is_of_few(frame["x"].cum_sum().to_numpy()[100:], frame)


@pytest.mark.parametrize("seed", range(2))
def test_all_that_curves_send(opened, seed):
    frame = cohort(seed=seed)
    found = fedlogit.survival(CURVES, split(frame), times=[30, 365], policy=POLICY)
    assert found.exchanges <= 8
    assert_none_is_of_few(numbers_in(opened), frame)
    by_name = defaultdict(list)
    for ask, total in opened:
        by_name[ask.function].append((ask, total))
    assert set(by_name) - {"consistency", "label_fingerprints"} == {
        "profile", "times_fingerprint", "deal_secret", "earlier_cuts", "time_scale", "odd_times",
        "grid_search", "grid_check", "grid_sums",
    }  # fmt: skip
    for _, total in by_name["grid_search"] + by_name["grid_check"]:
        residues = np.rint(total) % PRIME
        residues = residues[residues > 0]  # All but the zeros are random, and no counts.
        assert (residues < 1000).sum() < 3
        assert 0.35 < residues.mean() / PRIME < 0.65
    ((ask, total),) = by_name["grid_sums"]
    query = GridSums(**ask.arguments)
    scope = SimpleNamespace(study=Study(formula=CURVES, survival=True))
    for table in query.decode(total, scope):
        events = table.events[0]
        assert len(table.cuts) > 3
        for counts in events, table.tied, events[:-1] - table.tied:
            assert not ((counts > 0) & (counts < LEAST)).any()
        assert (table.censored_parts[table.censored[:-1] < LEAST] == 0.5).all()
        assert table.patients[-1] >= LEAST


def test_all_that_a_stratified_cox_model_sends(opened):
    frame = cohort()
    formula = "Surv(time, status) ~ arm + x + strata(site)"
    fedlogit.fit(formula, split(frame), robust=True, policy=POLICY)
    assert_none_is_of_few(numbers_in(opened), frame)
    sizes = {ask.function: ask.size for ask, _ in opened}
    opened.clear()
    # Nothing is sent for each event time, so nothing grows with the number of events.
    fedlogit.fit(formula, split(cohort(900)), robust=True, policy=POLICY)
    assert {ask.function: ask.size for ask, _ in opened} == sizes


def test_all_that_a_cox_model_with_one_baseline_sends(opened):
    frame = cohort()
    fedlogit.fit("Surv(time, status) ~ arm + x", split(frame), policy=POLICY)
    assert_none_is_of_few(numbers_in(opened), frame)
    (check,) = (GridCheck(**ask.arguments) for ask, _ in opened if ask.function == "grid_check")
    edges = [0, *check.proposal.cuts, math.inf]
    assert np.histogram(frame.filter(status=1)["time"], edges)[0].min() >= LEAST


@pytest.mark.parametrize("failing", [range(1, 3), range(4), range(1)])
def test_a_blind_test_gives_a_ticket_only_to_a_count_that_passes(failing):
    counts = np.array([[0, 1, 0, 1, 2, 500], [0, 0, 2, 2, 2, 0], [0, 0, 0, 0, 1, 0]])
    test = BlindTest("t", (6,), failing, with_tickets=True)
    total = sum(test.shares(own, b"key", place, 3) for place, own in enumerate(counts))
    fails = np.isin(counts.sum(axis=0), failing)
    assert (test.read(total) == np.where(fails, NO_TICKET, test.tickets(b"key"))).all()


def test_a_blind_test_does_not_show_which_small_count_it_was():
    test = BlindTest("t", (3000,), range(3))
    for count in range(3):
        total = test.shares(np.full(3000, count), b"key", 0, 1).reshape(-1, 3)
        assert (total == 0).mean(axis=0) == pytest.approx([1 / 3] * 3, abs=0.04)


def with_first_event_alone(monkeypatch, frame):
    first = frame.filter(status=1)["time"].sort()
    cuts = (float(first[:2].mean()), 400.0)

    def search(context, query):
        yield from ()
        return cuts, (2, 2)

    monkeypatch.setattr(grid, "_search", search)


def test_a_site_refuses_sums_on_a_grid_whose_counts_failed(monkeypatch, opened):
    with_first_event_alone(monkeypatch, frame := cohort())
    monkeypatch.setattr(grid, "NO_TICKET", -2)  # The coordinator ignores the failure.
    with pytest.raises(fedlogit.FedlogitError, match=r"site .*fewer than 3 events"):
        fedlogit.survival(CURVES, split(frame), policy=POLICY)
    assert "grid_sums" not in [ask.function for ask, _ in opened]


def another_check(found):
    return GridCheck(proposal=found.proposal.model_copy(update={"ends": (1, 1)}))


@pytest.mark.parametrize(
    ("request_for", "message"),
    [
        (another_check, "only one grid"),
        (lambda found: GridSearch(terms=found.proposal.terms, asked=(77.0,)), "only one grid"),
        (lambda found: GridSearch(terms=found.proposal.terms, asked=(77.0, 78.0)), "too near"),
        (lambda found: GridSums(grid=found.model_copy(update={"tickets": ()})), "not been checked"),
        (
            lambda found: GridCheck(
                proposal=found.proposal.model_copy(update={"terms": Terms(least=1)})
            ),
            "needs 3 events",
        ),
    ],
)
def test_a_site_refuses_a_further_request(monkeypatch, request_for, message):
    def wayward(context, **options):
        found = yield from grid.find_grid(context, **options)
        yield from context.ask(request_for(found))
        return found

    monkeypatch.setattr(curves, "find_grid", wayward)
    with pytest.raises(fedlogit.FedlogitError, match=message):
        fedlogit.survival(CURVES, split(cohort()), policy=POLICY)


def assert_no_two_cuts_differ_by_few(frame, results):
    cuts = sorted({p.time for groups in results for group in groups for p in group.curve})
    counts = np.histogram(frame.filter(status=1)["time"], [0, *cuts, math.inf])[0]
    assert len(cuts) > 8
    assert not ((counts > 0) & (counts < LEAST)).any()


def test_the_grids_of_one_plan_do_not_differ_by_a_patient():
    analyses = {
        "overall": {"formula": "Surv(time, status) ~ 1", "times": [100]},
        "arms": {"formula": CURVES, "times": [103, 365]},
    }
    plan = {"name": "p", "purpose": "A test", "defaults": {"survival": True}, "analyses": analyses}
    found = fedlogit.run(plan, split(frame := cohort()), policy=POLICY)
    assert not found.errors
    assert_no_two_cuts_differ_by_few(frame, [each.groups for each in found.values()])


def test_a_later_study_keeps_to_the_grid_of_an_earlier_one(monkeypatch):
    frame = cohort()
    just_after = float(math.ceil(frame.filter(pl.col("time") > 365, status=1)["time"].min()))
    world = World(
        {k: pd.DataFrame(v.to_dict(as_series=False)) for k, v in split(frame).items()},
        policy=Policy(**POLICY),
    )

    def study(name, time):
        keys = {"formula": "Surv(time, status) ~ 1", "survival": True, "times": [time]}
        return world.outcome(name=name, **keys)

    first, second = study("first", 365).curves.groups, study("second", just_after).curves.groups
    assert not first[0].at[0].interpolated
    assert second[0].at[0].interpolated
    assert second[0].at[0].at_risk is None
    assert_no_two_cuts_differ_by_few(frame, [first, second])
    monkeypatch.setattr(grid.EarlierCuts, "decode", lambda *_: None)
    with pytest.raises(fedlogit.FedlogitError, match="different grid of times on the same rows"):
        study("third", just_after)
