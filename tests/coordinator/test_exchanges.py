"""How many exchanges a study takes under the default policy, and what `status` says of them."""

import pytest

import fedlogit
from fedlogit.common.wire.messages import Answer
from fedlogit.federation.operating.status import _at_coordinator, describe_study
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt
from support.ordinary import DATA_SETS, EXCHANGE_TARGETS, target_model
from support.simulation import World
from support.totals import record_totals

SITES = dealt(cohort(450), 3)


def guarded():
    return World(SITES, policy=Policy(format=2))


@pytest.mark.parametrize("name", [name for name in EXCHANGE_TARGETS if name != "gusto"])
def test_a_whole_study_is_within_its_target(same_secret, name):
    """GUSTO's is checked with its fit, in fitting/test_glore.py."""
    result = fedlogit.fit(target_model(name), DATA_SETS[name].sites(), policy={"format": 2})
    assert result.auc and result.heterogeneity
    assert result.exchanges <= EXCHANGE_TARGETS[name]


def test_counts_ride_on_the_last_rounds_and_outcomes_are_grouped_only_once(monkeypatch):
    seen = record_totals(monkeypatch)
    result = guarded().outcome()
    functions = [ask.function for ask, _ in seen]
    last_round = max(at for at, function in enumerate(functions) if function == "likelihood")
    assert functions.index("prediction_counts") < last_round
    (grouped,) = (ask for ask, _ in seen if ask.function == "grouped_outcomes")
    for row, used in zip(result.coefficients, grouped.arguments["coefficients"], strict=True):
        assert abs(row.estimate - used) < 1e-8 * row.std_error


def test_status_counts_down_to_the_last_exchange(same_secret):
    world, shown = guarded(), {}

    def look():
        if (record := world.record()) and record.exchanges_left and not record.over:
            shown[record.stage] = _at_coordinator(record)

    world.submit()
    world.run(look)
    forecasts = [study["exchanges_left"] for study in shown.values()]
    assert len(forecasts) == world.result().exchanges
    for done, left in enumerate(forecasts):
        assert abs(done + left - len(forecasts)) <= 2
    first, *_, last = map(describe_study, shown.values())
    assert f"exchange 1 (about {forecasts[0] - 1} more)" in first and "(likely the last)" in last
    assert _at_coordinator(world.record())["exchanges_left"] is None


def test_studies_that_are_submitted_together_share_each_visit():
    world = guarded()
    formulas = {"a": FORMULA, "b": "y ~ x1", "c": "y ~ x1*x3"}
    for name, formula in formulas.items():
        world.submit(formula, name=name)
    served = []
    for site in list(SITES) * 12:
        before = len(world.sent(Answer, site))
        world.visit(site)
        served.append({seen.message.run for seen in world.sent(Answer, site)[before:]})
        if all(world.record(name).state == "finished" for name in formulas):
            break
    longest = max(world.result(name).exchanges for name in formulas)
    # The last site to answer one exchange is the first to answer the next.
    assert len(served) <= (len(SITES) - 1) * (longest + 1) + 1
    assert {len(runs) for runs in served[len(SITES) : 3 * len(SITES)]} == {len(formulas)}
