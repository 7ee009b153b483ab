"""The running total of an EXPLORER study, and the posteriors published from it."""

import logging
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from pydantic import BaseModel

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.disclosure.rules import Pooled, Rules, check_pooled
from fedlogit.common.errors import FedlogitError, FitError, InputError, PolicyError
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.live_sums import LiveSums, has_further_sums, sums_size, weighted_size
from fedlogit.common.studies.profile import Profile, products, profile_size
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.calendar import Calendar, day_of, in_later_era
from fedlogit.common.wire.escrow import Contribution, Sizes
from fedlogit.common.wire.messages import Columns, Gaussian, Stage, Tally
from fedlogit.common.wire.ring import STANDARD, WIDE
from fedlogit.common.wire.scores import split_scores, split_slope_scores
from fedlogit.common.wire.site_checks import split_checks
from fedlogit.coordinator.analyses.diagnosis import check_profile
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.explorer.drift import Drift
from fedlogit.coordinator.explorer.posterior import posterior_result
from fedlogit.coordinator.explorer.site_checks import check_remarks
from fedlogit.coordinator.lifecycle.records import read_result, save_result

log = logging.getLogger(__name__)


class _Stored(BaseModel):
    #: Kept in the ring, so that no number of updates makes it drift.
    total: bytes | None = None
    version: int = 0
    phase: int = 0
    stage: Stage = "profile"
    #: The sites whose rows `pooled` counts.
    counted: tuple[str, ...] = ()
    basis: Basis | None = None
    pooled: Pooled | None = None
    posterior: Gaussian | None = None
    #: Why the total gives no basis, or no posterior.
    obstacle: str = ""
    bad_input: bool = False
    drift: Drift = Drift()
    #: What a joining site compares itself with, and the sum of the sites' findings.
    columns: Columns | None = None
    checks: list[int] = []
    #: Of a study with a half-life.
    calendar: Calendar | None = None
    #: In a guarded study: whether a batch has been closed, after which no site may drop out of the
    #: start, and what the sites need to check their own changes.
    guarded: bool = False
    committed: bool = False
    moments: Moments | None = None
    tallies: tuple[Tally, ...] = ()


class RunningModel:
    def __init__(self, turn: Turn, key: str, study: Study) -> None:
        self._key, self._study, self._design = key, study, study_design(study)
        self._profile_size = profile_size(study, self._design)
        self.now = _Stored(**(turn.get(key) or {}))
        self._result = read_result(turn, study.name) if self.now.version else None
        if study.half_life and self.now.calendar is None:
            self.now.calendar = Calendar(start=day_of(turn.now), today=day_of(turn.now))
            turn.put(key, self.now)

    @property
    def opening(self) -> bool:
        return self.now.stage != "factors"

    @property
    def version(self) -> int:
        """Of the posterior that the sites may see; 0 if there is none."""
        return self.now.posterior.version if self.now.posterior else 0

    @property
    def sizes(self) -> Sizes:
        if self.now.stage == "roll call":
            return 0, 0
        factor = 0 if self.opening else sums_size(self._study)
        return self._profile_size, factor

    def obstacle(self) -> FedlogitError:
        return (InputError if self.now.bad_input else FedlogitError)(self.now.obstacle)

    def absorb(
        self, turn: Turn, change: Contribution, sites: Sequence[str], rules: Rules, exchanges: int
    ) -> None:
        """`sites` are those that have rows in the total, with this change."""
        now, study, design = self.now, self._study, self._design
        change, scores = split_scores(change)
        if now.columns:
            change, checks = split_checks(change, study)
            now.checks = list(map(sum, zip_longest(now.checks, checks, fillvalue=0)))
        # Outside the `try`, as more rows cannot mend it.
        remarks = check_remarks(study, now.checks, first=not now.version)
        slope = None
        if has_further_sums(study) and not self.opening:
            change, slope = split_slope_scores(change)
        now.drift.add(scores, timestamp(turn.now), slope)
        earlier = now.posterior.natural if now.posterior else None
        total = change + Contribution.load(now.total, self.sizes) if now.total else change
        now.total, now.posterior, now.obstacle = total.dump(), None, ""
        turn.put(self._key, now)
        profile = Profile.from_totals(WIDE.decode_exact(total.profile), study)
        if now.guarded and self.opening:
            now.moments = Moments(weight=profile.weight, mean=profile.mean, sd=profile.sd)
        elif now.guarded:
            tally = Tally(rows=profile.rows, zeros=tuple(profile.zeros), ones=tuple(profile.ones))
            now.tallies = tally, *(now.tallies[1:] or [tally])
        whole = now.stage != "profile" or not products(design)
        try:
            if self.opening or not profile.rows:
                check_profile(study, design, profile, whole=whole)
            pooled = pooled_counts(profile, study, design)
            check_pooled(rules, pooled)
            now.pooled, now.counted = pooled, tuple(sites)
            if now.basis is not None:
                self._publish(turn, profile, now.basis, total, rules, exchanges, earlier, remarks)
                return
            # The total starts again, so that it counts only the rows whose factors are in it.
            now.phase, now.total = now.phase + 1, None
            now.stage = "factors" if whole else "whole profile"
            now.basis = profile.basis(study, design) if whole else None
            if whole:
                zeros = np.array(profile.zeros) / profile.rows
                now.columns = Columns(
                    patients=profile.weight, mean=profile.mean, sd=profile.sd, zeros=zeros
                )
        except (InputError, PolicyError) as error:  # more rows may mend it
            now.obstacle, now.bad_input = str(error), isinstance(error, InputError)
        except np.linalg.LinAlgError:
            raise FitError("the posterior is singular: some terms repeat each other") from None

    def move_to(
        self, turn: Turn, calendar: Calendar, sites: Sequence[str], rules: Rules, exchanges: int
    ) -> None:
        now = self.now
        eras, now.calendar = calendar.era - (now.calendar or calendar).era, calendar
        turn.put(self._key, now)
        if now.total is not None and not self.opening:
            total = Contribution.load(now.total, self.sizes)
            now.total = in_later_era(total, eras, weighted_size(self._study)).dump()
            self.absorb(turn, Contribution.zeros(self.sizes), sites, rules, exchanges)

    def start_again(self, turn: Turn, *, guarded: bool) -> None:
        stage: Stage = "roll call" if guarded else "profile"
        phase, calendar = self.now.phase + 1, self.now.calendar
        self.now = _Stored(phase=phase, stage=stage, guarded=guarded, calendar=calendar)
        turn.put(self._key, self.now)

    def begin_with(self, turn: Turn, sites: Sequence[str]) -> None:
        """Those that answered the roll call."""
        self.now.stage, self.now.counted = "profile", tuple(sites)
        self.ask_again(turn)

    def ask_again(self, turn: Turn) -> None:
        self.now.phase += 1
        turn.put(self._key, self.now)

    def commit(self, turn: Turn) -> None:
        self.now.committed = self.now.guarded
        turn.put(self._key, self.now)

    def _publish(
        self,
        turn: Turn,
        profile: Profile,
        basis: Basis,
        total: Contribution,
        rules: Rules,
        exchanges: int,
        last_posterior: Floats | None,
        remarks: Remarks,
    ) -> None:
        study, version, calendar = self._study, self.now.version + 1, self.now.calendar
        values = STANDARD.decode(total.factor[:-1])
        if calendar and study.half_life:
            values /= calendar.weight_of_today(study.half_life)
        natural, result = posterior_result(
            study, self._design, profile, basis, LiveSums.from_vector(values, study),
            version=version, time=timestamp(turn.now), rules=rules,
            earlier=self._result, drift=self.now.drift, last_posterior=last_posterior,
            calendar=calendar, sites=len(self.now.counted),
        )  # fmt: skip
        self.now.version, self.now.posterior = version, Gaussian(version=version, natural=natural)
        self._result = remarks.added_to(result).model_copy(update={"exchanges": exchanges})
        save_result(turn, study.name, self._result)
        log.info("study %s: published version %d", study.name, version)
