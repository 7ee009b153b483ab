"""Chooses a penalty's strength by the held-out deviance, over a path of strengths.

A fold's held-out deviance is that of all rows less that of the rows that it was fitted to. This
needs no further kind of sum, and holds for any family.
"""

from dataclasses import dataclass
from itertools import takewhile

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


@dataclass(frozen=True)
class Path:
    strengths: list[float]
    solutions: list[Solution]
    #: By fold and strength: the held-out deviance, on the standardised scale.
    held_out: Floats
    #: The patients in each fold.
    weights: Floats
    #: Whether weaker strengths were left off, as a fit did not converge.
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


def cross_validated(whole: PenalisedFits, folds: Folds, design: Design) -> Routine[Path]:
    if len(folds.counts) < 2:
        raise InputError("only one fold has any rows, so give the penalty a `strength`")
    strengths = _strengths(whole, len(folds.counts))

    def of_fold(fits: PenalisedFits) -> Routine[list[float | None]]:
        return together(held_out(each) for each in fits.each(strengths, FOLD_TOLERANCE))

    def held_out(fitting: Routine[Solution | None]) -> Routine[float | None]:
        if (found := (yield from fitting)) is None:
            return None
        all_rows = yield from whole.sums_at(found.beta)
        return all_rows.deviance - found.there.deviance

    def of_folds() -> Routine[tuple[list[PenalisedFits], list[list[float | None]]]]:
        try:
            parts = yield from without_each_fold(whole, folds, design)
        except PolicyError as error:
            error.args = (f"{error}; use fewer folds, or give the penalty a `strength`",)
            raise
        return parts, (yield from together(map(of_fold, parts)))

    found, (parts, scores) = yield from both(together(whole.each(strengths, TOLERANCE)), of_folds())
    usable = list(takewhile(lambda row: None not in row, zip(found, *scores, strict=True)))
    if not usable:
        raise FitError(
            "the penalised fit does not converge without one of the folds, as when that fold has "
            "all the patients with some outcome; use fewer folds, or give the penalty a `strength`"
        )
    return Path(
        strengths[: len(usable)],
        [row[0] for row in usable],
        np.array([row[1:] for row in usable], float).T,
        np.array([whole.weight - part.weight for part in parts]),
        len(usable) < len(strengths),
    )
