"""A trial federation in which one patient is the target, and all that its coordinator opens."""

import numpy as np
import polars as pl
from scipy.special import expit

from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import dealt
from support.simulation import World
from support.totals import record_totals

TARGET = 1234


def patients(n=600, seed=0, first=1000):
    random = np.random.default_rng(seed)
    age, sbp = random.integers(30, 90, n), random.normal(135, 20, n).round(1)
    died = random.random(n) < expit(-1 + 0.04 * (age - 60) - 0.01 * (sbp - 135))
    columns = {"age": age, "sbp": sbp, "male": random.integers(0, 2, n), "died": died.astype(int)}
    return pl.DataFrame({"pid": np.arange(first, first + n), **columns})


PATIENTS = patients()
SECRET = PATIENTS.filter(pl.col("pid") == TARGET).row(0, named=True)


class Trial(World):
    def __init__(self, monkeypatch, policy_format, frame=PATIENTS, **policy):
        # The other rules must hold where a column passes for a measurement.
        policy = {"not_record_numbers": ("pid", "day", "serial")} | policy
        super().__init__(dealt(frame, 3), policy=Policy(format=policy_format, **policy))
        self._seen, self.last = record_totals(monkeypatch), None

    def ask(self, formula, **fields):
        """Run a study as far as it goes. Returns each total that was opened, by its function."""
        self.last, start = f"study{len(self.stores['coordinator'].keys('study/'))}", len(self._seen)
        self._start = start
        self.study = Study(formula=formula, **fields)
        self.submit(formula, name=self.last, **{"evaluate": False, **fields})
        self.run()
        totals = {}
        for ask, total in self._seen[start:]:
            totals.setdefault(ask.function, []).append(total)
        return totals

    def opened(self, function):
        """Each ask of the latest study for that function, with its total."""
        return [pair for pair in self._seen[self._start :] if pair[0].function == function]

    def sums(self, formula, **fields):
        """The sum of each design column and then of the outcome, or None if none was opened."""
        totals = self.ask(formula, **fields)
        if "profile" not in totals:
            return None
        profile = Profile.from_totals(totals.get("whole_profile", totals["profile"])[0], self.study)
        return profile.mean * profile.weight

    @property
    def latest(self):
        return self.record(self.last)

    @property
    def told(self):
        """All that the analyst hears of the latest study."""
        return self.latest.error or " ".join({w.reason for w in self.latest.waiting.values()})

    def approve(self):
        for site in self.data:
            self.decide(site, "approve")
        self.run()
