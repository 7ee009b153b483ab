"""Decides what a site's contribution to an EXPLORER study should now be."""

import math
from functools import partial

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats import ep
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.live_sums import LiveSums
from fedlogit.common.studies.profile import product_sums
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.ring import STANDARD
from fedlogit.common.wire.scores import Scores, SlopeScores
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.explorer import baseline, factors
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.holdback import Holdback
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.scoring import score
from fedlogit.worker.explorer.segment import Segment, weigh
from fedlogit.worker.explorer.site_model import add_scores, own_scores

#: A change that would move the posterior by less than this many SDs is not worth an upload.
TOLERANCE = 1e-6
#: From this many design values, a pass over all rows is slow enough to plan around.
LARGE = 2**21
_COUNT_BITS = 12


class Learner:
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin, holdback: Holdback) -> None:
        self._gate, self._holdback = gate, holdback
        self.ledger = Ledger(turn, bulletin.run, bulletin.study, guarded=bool(bulletin.guard))
        #: Whether the ledger has rows, and whether any upload has counted them.
        self._begun = self.shown = bool(self.ledger.segments)
        self._source, self._generation = gate.source, 0
        self._stamps: dict[str, str] | None = None
        self._fault: Exception | None = None
        self._today: int | None = None
        #: None, or the segments with new rows that no contribution has counted yet.
        self._news: list[Segment] | None = None
        self._scores = Scores(), SlopeScores()
        self._own_scores: list[Floats] = []
        self._pace, self._last_effect = 1.0, np.zeros(0)

    @property
    def notes(self) -> tuple[str, ...]:
        ledger = self.ledger
        return self._gate.rules.loss_notes(ledger.n, ledger.dropped, ledger.missing)

    @property
    def has_rows(self) -> bool:
        return self._begun

    @property
    def has_news(self) -> bool:
        return self._news is not None

    @property
    def large(self) -> bool:
        return sum(len(each.rows.x) * each.rows.n for each in self.ledger.segments) >= LARGE

    def watch(self, turn: Turn, bulletin: Bulletin, may_apply: bool) -> bool:
        """Look at the source, and take in its changes if they may be shown. True if it did."""
        ledger, unseen = self.ledger, self._scan(bulletin)
        if not may_apply:
            return False
        if self.shown:
            if not self._holdback.passes(turn, bulletin, ledger):
                return False
        elif self._begun and not (unseen or ledger.change):
            return False
        # Under a guard, the rules on joining check the first rows.
        if self.shown or not self._gate.rules.guards_live_models:
            self._gate.policy.check_rows(ledger.change.after if ledger.change else ledger.n)
        if self.shown and ledger.change:
            self._holdback.taken(turn, ledger)
            self._score(bulletin, ledger.change)
        self._apply(apart=self.shown and ledger.guarded)
        return True

    def _score(self, bulletin: Bulletin, change: Change) -> None:
        if not (bulletin.counted and bulletin.basis and bulletin.posterior):
            return
        posterior = baseline.own_posterior(self.ledger.segments, bulletin)
        self._own_scores.append(own_scores(change, bulletin.basis, posterior))
        if bulletin.scoring:
            may_show = partial(self._holdback.may_show, bulletin)
            level, slope = score(change, may_show, bulletin.basis, posterior)
            self._scores = self._scores[0].plus(level), self._scores[1].plus(slope)

    def save(self, turn: Turn, run: str) -> None:
        """The site's own scores are stored with their rows, so a restart counts none twice."""
        self.ledger.save(turn)
        if self._own_scores:
            add_scores(turn, run, np.sum(self._own_scores, axis=0))
            self._own_scores = []

    def take_all(self, bulletin: Bulletin) -> None:
        """For an opening that has shown no total yet."""
        self._scan(bulletin)
        self._apply(apart=False)

    def _scan(self, bulletin: Bulletin) -> bool:
        """Raises the source's fault for as long as that lasts, without reading it again."""
        source = self._gate.source
        if source is not self._source:  # with other settings, the same file holds other rows
            self._source, self._generation = source, self._generation + 1
        stamps = {name: f"{self._generation}/{stamp}" for name, stamp in source.parts().items()}
        today = bulletin.calendar.today if bulletin.calendar else None
        # A date that lay in the future may have come.
        unseen = stamps != self._stamps or bool(self._fault and today != self._today)
        self._today = today
        if unseen:
            self._stamps, self._fault = None, None
            try:
                self.ledger.scan(source, stamps, today)
            except DataError as error:
                self._fault = error
            self._stamps = stamps
        if self._fault:
            raise self._fault.with_traceback(None)
        return unseen

    def _apply(self, *, apart: bool) -> None:
        earlier, new = self._news or [], self.ledger.apply_changes(apart=apart)
        self._news = new + [segment for segment in earlier if segment in self.ledger.segments]
        self._begun = True

    def take_scores(self) -> tuple[Scores, SlopeScores]:
        """Of the new patients since the last upload."""
        scores, self._scores = self._scores, (Scores(), SlopeScores())
        return scores

    def contribution(self, bulletin: Bulletin, sent: Contribution | None) -> Contribution | None:
        """The new total, or None if it is as good as `sent`, which the posterior includes."""
        news, self._news, self.shown = self._news, None, True
        segments, basis, study = self.ledger.segments, bulletin.basis, bulletin.study
        if sent is None:  # the basis may be a new one
            for segment in segments:
                segment.natural = segment.pooled = None
        weigh(segments, bulletin)
        if basis is None or bulletin.posterior is None:
            if sent is not None and news is None:
                return None
            if basis is None:
                profile = self.ledger.profile().copy()
                if bulletin.stage == "profile":
                    profile[product_sums(study_design(study))] = 0
                return Contribution.of(profile, STANDARD.zeros(0))
            factors.start(segments, basis, rough=self.large)
            if study.site_effects:
                for segment in segments:
                    segment.pooled = None
                own = baseline.shared_sums(segments, basis, factors.own_mode(segments, basis))
                return self._contribution(bulletin, own)
            return self._contribution(bulletin, LiveSums(factors.product(segments, basis)))

        natural = bulletin.posterior.natural
        old = np.zeros(len(natural))
        if sent:
            old = STANDARD.decode(sent.factor[: len(natural)]) / _weight_of_today(bulletin)
        if news is not None or sent is None:
            self._pace, self._last_effect = 1.0, np.zeros(0)
            # A large site reports its new rows first, and revisits the rest at the next posterior.
            active = [s for s in segments if news is None or s in news or not self.large]
            return self._contribution(bulletin, self._refined(active, bulletin, old))
        new = self._refined(segments, bulletin, old)
        change, posterior = new.natural - old, ep.Moments.of(natural)
        effect = posterior.effect(change)
        # Rounding in the sums is magnified along directions that the data barely determine.
        noise = 1e-15 * np.abs(natural).max() * np.square(posterior.root).sum()
        if np.linalg.norm(effect) < TOLERANCE + noise:
            return None
        damped = old + self._damping(effect) * change
        return self._contribution(bulletin, new._replace(natural=damped))

    def _refined(self, active: list[Segment], bulletin: Bulletin, old: Floats) -> LiveSums:
        """The sums over all rows, once the `active` ones have been fitted to the posterior."""
        assert bulletin.basis is not None
        assert bulletin.posterior is not None
        segments, basis, natural = self.ledger.segments, bulletin.basis, bulletin.posterior.natural
        others = factors.product([each for each in segments if each not in active], basis)
        if not bulletin.study.site_effects:
            factors.refine(active, basis, natural - old + others, TOLERANCE)
            return LiveSums(factors.product(segments, basis))
        beta = ep.Moments.of(natural).mean
        if baseline.outcome_varies(segments):
            cavity = baseline.own_cavity(natural, old) + others
            baseline.refine(active, basis, cavity, beta, TOLERANCE)
        for segment in active:
            segment.pooled = None
        return baseline.shared_sums(segments, basis, beta)

    def _damping(self, effect: Floats) -> float:
        """Sites update side by side, and can overshoot together. Slow down when that shows."""
        last, self._last_effect = self._last_effect, effect
        swinging = len(last) and effect @ last < -0.5 * (last @ last)
        self._pace = max(self._pace / 2, 0.1) if swinging else min(self._pace * 1.25, 1.0)
        return self._pace

    def _contribution(self, bulletin: Bulletin, sums: LiveSums) -> Contribution:
        weight, study = _weight_of_today(bulletin), bulletin.study
        weights = (each.decayed for each in self.ledger.segments if each.decayed is not None)
        # Every digit of a sum of powers of two would spell out the dates of a change.
        mantissa, exponent = math.frexp(weight * sum(float(each.sum()) for each in weights))
        effective_n = math.ldexp(round(mantissa * 2**_COUNT_BITS), exponent - _COUNT_BITS)
        sums = LiveSums(weight * sums.natural, weight * sums.own_information, effective_n)
        return Contribution.of(self.ledger.profile(), STANDARD.encode(sums.to_vector(study)))


def _weight_of_today(bulletin: Bulletin) -> float:
    calendar, half_life = bulletin.calendar, bulletin.study.half_life
    return calendar.weight_of_today(half_life) if calendar and half_life else 1.0
