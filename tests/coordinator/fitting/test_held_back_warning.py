"""A study says that new rows were left out only if there were some."""

import pytest

from fedlogit.coordinator.disclosure.guarded_retry import HELD_BACK, GuardedRetry
from support.aimed import Trial, patients


@pytest.mark.parametrize("admitted", [0, 1])
def test_the_warning_needs_a_new_row(admitted, monkeypatch):
    trial, begin = Trial(monkeypatch, 2), GuardedRetry.begin
    trial.ask("died ~ sbp")
    if admitted:
        trial.data["s0"].append(patients(admitted, first=2000))

    def holding_back(self, turn):
        """As when a first attempt has met a small difference that the second does not meet."""
        self._update(turn, hold_back=True)
        begin(self, turn)

    monkeypatch.setattr(GuardedRetry, "begin", holding_back)
    trial.ask("died ~ sbp")
    result = trial.result(trial.last)
    assert result.n == 600
    assert (HELD_BACK in result.warnings) == bool(admitted)
