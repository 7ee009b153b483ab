"""A site's memory of the sets of rows that it has summed over."""

import numpy as np
import polars as pl

from fedlogit.common.runtime.logic import Turn
from fedlogit.common.runtime.store import Store
from fedlogit.worker.disclosure import counting
from fedlogit.worker.disclosure.format2 import release_history
from fedlogit.worker.disclosure.format2.release_history import Bits, ReleaseHistory, number_rows
from support.aimed import Trial, patients

SECRET = bytes(32)
ROWS = np.arange(1000)


def numbered(turn, keys):
    return number_rows(turn, SECRET, np.array(keys, np.uint64)).tolist()


def test_rows_keep_their_numbers_when_an_export_is_reordered_or_grows():
    turn = Turn(Store(), 0)
    assert numbered(turn, [50, 60, 60, 70]) == [0, 1, 2, 3]
    assert numbered(turn, [70, 80, 60, 50, 60, 60]) == [3, 4, 1, 0, 2, 5]
    assert not {50, 60, 70, 80} & set(turn.get("memory/rows").tolist())


def test_rows_that_all_look_new_are_taken_to_be_where_they_were(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.ask("died ~ sbp")
    more = pl.concat([trial.data["s0"].frame, patients(1, first=2000)])
    trial.data["s0"].replace(more.with_columns(exported=pl.lit("today")))
    trial.ask("died ~ sbp")
    assert trial.result(trial.last).n == 600


def test_novelty_never_exceeds_the_rows_that_a_difference_leaves():
    random, turn, known = np.random.default_rng(0), Turn(Store(), 0), ReleaseHistory()
    groups = random.integers(0, 20, len(ROWS))
    sets = [Bits.of(ROWS, groups <= k) for k in range(20)]
    known.add(turn, sets, chosen=True)
    known.opened(turn, [each.name for each in sets])
    for changed in range(6):
        members = np.isin(groups, random.choice(20, 7))
        members[:changed] ^= True
        for each in known, ReleaseHistory(turn):
            assert each.residual_rows([Bits.of(ROWS, members)]) == [changed]


def test_the_memory_is_bounded_and_forgets_chosen_sets_last(monkeypatch):
    monkeypatch.setattr(release_history, "MAX_SETS", 12)
    monkeypatch.setattr(release_history, "_MAX_CHOSEN", 9)
    monkeypatch.setattr(counting, "MAX_RUNS", 3)
    trial = Trial(monkeypatch, 2)
    for cut in range(1010, 1060, 10):
        trial.ask(f"sbp ~ I(pid < {cut}) * male", family="gaussian")
    store = trial.stores["s0"]
    assert len(store.keys("memory/set/")) == 12 and len(store.keys("memory/run/")) == 3
    assert "forget" in trial.told
    trial.now += 31 * 86_400
    trial.kill("s0")
    assert not trial.ask("sbp ~ I(pid < 1011)", family="gaussian")
    assert "subtracted" in trial.told or "earlier study" in trial.told
