"""Ordinary models run unattended under the default policy, and give what they gave without it."""

import pytest

from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import distance
from support.ordinary import DATA_SETS, series
from support.simulation import World

DEFAULT = Policy(format=2)


@pytest.mark.parametrize("name", ["heart", "pancreas", "uis"])
@pytest.mark.long
def test_a_series_of_models_needs_no_approval_and_stays_exact(name):
    sites = DATA_SETS[name].sites()
    guarded, plain = World(sites, policy=DEFAULT), World(sites)
    for number, study in enumerate(series(name)):
        found = guarded.outcome(name=f"m{number}", **study)
        assert not any("left out" in warning for warning in found.warnings)
        if number % 4 == 0:
            expected = plain.outcome(name=f"m{number}", **study)
            assert distance(found, expected) < 1e-8  # they start from other guesses
            assert found.exchanges <= expected.exchanges + 1 + ("*" in study["formula"])
    study |= {"name": "from-zero", "start": "zero", "evaluate": False}
    assert guarded.outcome(**study).coefficients == plain.outcome(**study).coefficients
