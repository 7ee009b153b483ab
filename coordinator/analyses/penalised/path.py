"""Chooses a penalty's strength by the held-out deviance, over a path of strengths.

A fold's held-out deviance is that of all rows less that of the rows that it was fitted to. This
needs no further kind of sum, and holds for any family.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from itertools import starmap, takewhile

import numpy as np

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, InputError, PolicyError
from fedlogit.common.formulas.design import Design
from fedlogit.common.stats.newton import Sums
from fedlogit.common.wire.ring import STANDARD
from fedlogit.coordinator.analyses.penalised.fits import PenalisedFits, Solution
from fedlogit.coordinator.analyses.selection.cross_validation import training_sets
from fedlogit.coordinator.analyses.selection.folds import Folds
from fedlogit.coordinator.engine.routine import Routine, both, together

# A wide model gets fewer strengths, so that a site's answer fits into this many messages.
_MOST_STRENGTHS, _FEWEST_STRENGTHS, _MESSAGES = 50, 10, 4
# The weakest strength over the strongest, as in glmnet: with more rows than terms, and with fewer.
_RANGE, _WIDE_RANGE = 1e-4, 1e-2
# In standard errors. The last step is still taken, which leaves an error of about its square.
TOLERANCE, FOLD_TOLERANCE = 1e-4, 1e-2
# Rounding error must not let a term in at the strongest penalty.
_ABOVE = 1 + 1e-9
# After this many exchanges the path ends, once it has gone this share of its length past its best.
_EXCHANGES, _PAST = 12, 0.2
_ADVICE = "give the penalty a `strength`, so that none need be cross-validated"


@dataclass(frozen=True)
class Path:
    strengths: list[float]
    solutions: list[Solution]
    #: By fold and strength: the held-out deviance, on the standardised scale.
    held_out: Floats
    #: The patients in each fold.
    weights: Floats
    #: Whether weaker strengths were left off, as a fit had not converged.
    cut_short: bool

    @property
    def best(self) -> int:
        return int(self.held_out.sum(axis=0).argmin())

    @property
    def means(self) -> Floats:
        return np.asarray(self.held_out.sum(axis=0) / self.weights.sum())

    @property
    def errors(self) -> Floats:
        """Of each mean's excess over the best. A deviance may lack a constant, which this drops."""
        excess = (self.held_out - self.held_out[:, [self.best]]) / self.weights[:, None]
        squares = (excess - (self.means - self.means[self.best])) ** 2
        variance = np.average(squares, axis=0, weights=self.weights)
        return np.asarray(np.sqrt(variance / (len(self.weights) - 1)))


def _strengths(whole: PenalisedFits, folds: int) -> list[float]:
    size = len(whole.start.beta)
    room = _MESSAGES * MAX_PAYLOAD_BYTES // (STANDARD.width * Sums.size(size) * (folds + 1))
    count = min(max(room, _FEWEST_STRENGTHS), _MOST_STRENGTHS)
    wide = whole.model.problem.profile.rows < np.count_nonzero(whole.model.sds)
    shares = np.geomspace(1, _WIDE_RANGE if wide else _RANGE, count)
    return list(map(float, whole.strongest * _ABOVE * shares))


def without_each_fold(
    whole: PenalisedFits, folds: Folds, design: Design
) -> Routine[list[PenalisedFits]]:
    """Raises PolicyError where a fold or one of its cells is too small."""
    rows = whole.model.problem.profile.rows
    pairs = zip(training_sets(folds, design), folds.sizes, strict=True)
    return together(whole.on(training, 1 - size / rows) for training, size in pairs if size)


class _Search:
    """All the fits side by side. Each notes its outcome as it ends, so that they can be cut off."""

    def __init__(self, whole: PenalisedFits, strengths: list[float]) -> None:
        self._whole, self._strengths = whole, strengths
        self._parts: list[PenalisedFits] = []
        #: By the strength's place: the fit to all rows, and each fold's held-out deviance.
        self._solutions: dict[int, Solution] = {}
        self._held_out: dict[int, dict[int, float]] = defaultdict(dict)

    def run(self, parts: Routine[list[PenalisedFits]]) -> Routine[None]:
        """Under separation the weakest penalties converge slowly, and are not waited for."""
        fits = self._whole.each(self._strengths, TOLERANCE)
        running = both(together(starmap(self._solve, enumerate(fits))), self._of_folds(parts))
        with suppress(StopIteration):
            asks = next(running)
            while not self._has_enough():
                asks = running.send((yield asks))

    def _has_enough(self) -> bool:
        path = self.path() if self._whole.context.exchanges >= _EXCHANGES else None
        return path is not None and path.best < len(path.strengths) - len(self._strengths) * _PAST

    def _solve(self, place: int, fitting: Routine[Solution | None]) -> Routine[None]:
        if found := (yield from fitting):
            self._solutions[place] = found

    def _of_folds(self, parts: Routine[list[PenalisedFits]]) -> Routine[None]:
        self._parts = yield from parts
        yield from together(
            self._score(place, fold, fitting)
            for fold, part in enumerate(self._parts)
            for place, fitting in enumerate(part.each(self._strengths, FOLD_TOLERANCE))
        )

    def _score(self, place: int, fold: int, fitting: Routine[Solution | None]) -> Routine[None]:
        if found := (yield from fitting):
            all_rows = yield from self._whole.sums_at(found.beta)
            self._held_out[place][fold] = all_rows.deviance - found.there.deviance

    def path(self) -> Path | None:
        """From the strongest penalty, as far as every fit has converged."""
        folds = range(len(self._parts))

        def is_whole(place: int) -> bool:
            return place in self._solutions and len(self._held_out[place]) == len(folds) > 0

        if not (places := list(takewhile(is_whole, range(len(self._strengths))))):
            return None
        return Path(
            self._strengths[: len(places)],
            [self._solutions[place] for place in places],
            np.array([[self._held_out[place][fold] for place in places] for fold in folds]),
            np.array([self._whole.weight - part.weight for part in self._parts]),
            len(places) < len(self._strengths),
        )


def _check_folds(folds: Folds, design: Design) -> None:
    if len(folds.counts) < 2:
        raise InputError(f"only one fold has any rows; {_ADVICE}")
    counts = np.array(folds.counts)
    # After a fold's rows come its zeros and then its ones, each ending with the outcome's.
    by_outcome = counts[:, [counts.shape[1] // 2, -1]]
    if design.family.binary and np.count_nonzero(by_outcome, axis=0).min() < 2:
        raise InputError(f"one fold has all the patients with the rarer outcome; {_ADVICE}")


def cross_validated(whole: PenalisedFits, folds: Folds, design: Design) -> Routine[Path]:
    _check_folds(folds, design)
    search = _Search(whole, _strengths(whole, len(folds.counts)))
    try:
        parts = without_each_fold(whole, folds, design)
    except PolicyError as error:
        error.args = (f"{error}; use fewer folds, or {_ADVICE}",)
        raise
    yield from search.run(parts)
    if (path := search.path()) is None:
        raise FitError(f"the fit does not converge without one of the folds; {_ADVICE}")
    return path
