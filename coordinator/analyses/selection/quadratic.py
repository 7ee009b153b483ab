"""Guesses at any smaller model's cross-validation, from the sums of one large model in each fold.

The deviance is taken as quadratic around the large model's fit (Lawless and Singhal 1978), both
without each fold and within it. That is exact for a linear model.
"""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.fitting import Likelihood
from fedlogit.common.stats import newton
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.coordinator.analyses.selection.cross_validation import places_of, training_sets
from fedlogit.coordinator.analyses.selection.folds import Folds
from fedlogit.coordinator.engine.routine import Routine, together

# In standard errors. Closer than this, the guesses get no better.
_CLOSE = 1.5
_MOST_ROUNDS = 6
# As a share of the largest information. A column that some fold lacks then gets a zero there.
_RIDGE = 1e-10


class Quadratic:
    def __init__(self, places: Sequence[int], beta: Floats, training: Sequence[Sums]) -> None:
        self._position, self._beta = {place: j for j, place in enumerate(places)}, beta
        score = np.array([each.score for each in training])
        information = np.array([each.information for each in training])
        whole = _whole(training)
        self._held_out = whole.score - score, whole.information - information
        self._information = information + _RIDGE * information.max() * np.eye(len(beta))
        self._target = score + information @ beta

    def guess(self, places: Sequence[int]) -> tuple[float, Floats] | None:
        """The held-out deviance, less a constant, and a row of coefficients for each fold.

        None for a model with a parameter that the large one lacks.
        """
        if not all(place in self._position for place in places):
            return None
        at = np.array([self._position[place] for place in places], int)
        betas = np.zeros_like(self._target)
        block = self._information[:, at[:, None], at]
        betas[:, at] = np.linalg.solve(block, self._target[:, at, None])[..., 0]
        moves, (score, information) = betas - self._beta, self._held_out
        curved = np.einsum("ki,kij,kj->", moves, information, moves)
        return float(curved - 2 * np.vdot(moves, score)), betas[:, at]


def _whole(training: Sequence[Sums]) -> Sums:
    """Each row is in all the training sets but one."""
    total = np.sum([each.to_vector() for each in training], axis=0) / (len(training) - 1)
    return Sums.from_vector(total, len(training[0].score))


def approximate(folds: Folds, design: Design, start: Floats) -> Routine[Quadratic | None]:
    """A few Newton rounds on all rows, summed fold by fold. `start` is for the study's design."""
    places, contexts = places_of(folds, design), training_sets(folds, design)
    state, found = Newton(start[places]), None
    for _ in range(_MOST_ROUNDS):
        beta = state.beta
        training = yield from together(each.ask(Likelihood(beta=beta)) for each in contexts)
        before = state.best
        state = newton.step(state, design.family.for_step(_whole(training), beta), _CLOSE)
        if state.best is not before:
            found = Quadratic(places, beta, training)
        if state.status != "running" or design.family.linear:
            break
    return found
