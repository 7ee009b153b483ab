"""The lasso and ridge, as solvers for the step of a Newton round.

The sums at a point give a quadratic model of the deviance. A step goes to the minimum of that model
plus the penalty (Friedman et al. 2010), so a penalised fit needs no sum that a plain fit lacks.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Point, Solver, Sums

PenaltyName = Literal["lasso", "ridge"]

# This share of the information is added to its diagonal, so that aliased columns still give a
# step. It only shortens steps, and so does not move the point at which they end.
_DAMPING = 1e-11
# A score that exceeds its threshold by less than this share of it does so by rounding error.
_SLACK = 1e-10


def moved(sums: Sums, step: Floats) -> Sums:
    """The sums a step further on, by the quadratic model. For least squares that is exact."""
    change = sums.information @ step
    deviance = sums.deviance - float(step @ (2 * sums.score - change))
    return Sums(deviance, sums.score - change, sums.information)


@dataclass(frozen=True)
class Penalty(Solver, ABC):
    #: On the scale of the log-likelihood, which is glmnet's lambda times the number of patients.
    strength: float
    #: The penalty is on each parameter times its scale. An unpenalised one has a scale of 0.
    scales: Floats
    #: About where the minimum lies, for the step from a point that is far from it.
    guess: Floats | None = None

    needs_full_rank = False
    #: The path starts at this multiple of the least strength at which the lasso keeps no term.
    reach: ClassVar[float]
    #: The power of a parameter that is penalised.
    degree: ClassVar[int]

    @abstractmethod
    def of(self, beta: Floats) -> float:
        """What is added to the deviance."""

    @abstractmethod
    def _minimum(self, beta: Floats, score: Floats, information: Floats) -> Floats: ...

    def point(self, beta: Floats, sums: Sums) -> Point | None:
        if not np.isfinite(sums.to_vector()).all():
            return None
        damping = _DAMPING * np.abs(sums.information.diagonal()).mean()
        information = sums.information + damping * np.eye(len(beta))
        try:
            step = self._minimum(beta, sums.score, information) - beta
        except np.linalg.LinAlgError:
            return None
        if not (square := float(step @ information @ step)) >= 0:
            return None
        penalised = replace(sums, deviance=sums.deviance + self.of(beta))
        # A penalised estimate is biased by design, so it is given no covariance.
        return Point(beta, penalised, np.empty((0, 0)), step, square**0.5)


class Ridge(Penalty):
    # No strength brings a ridge estimate to 0, and this is where glmnet starts.
    reach, degree = 1000.0, 2

    def of(self, beta: Floats) -> float:
        return self.strength * float(np.square(self.scales * beta).sum())

    def _minimum(self, beta: Floats, score: Floats, information: Floats) -> Floats:
        precision = self.strength * self.scales**2
        return beta + solve(information + np.diag(precision), score - precision * beta)


class Lasso(Penalty):
    reach, degree = 1.0, 1

    def of(self, beta: Floats) -> float:
        return 2 * self.strength * float(np.abs(self.scales * beta).sum())

    def _minimum(self, beta: Floats, score: Floats, information: Floats) -> Floats:
        """By an active set (Osborne et al. 2000), which is exact however correlated the columns.

        While the parameters keep their signs the penalty is linear, and one solve finds the
        minimum. Those at 0 whose score exceeds the penalty then join, until there are none.
        """
        thresholds, free = self.strength * self.scales, self.scales == 0
        found = (beta if self.guess is None or beta[~free].any() else self.guess).copy()
        signs, joining = np.sign(found) * ~free, np.zeros(len(beta), bool)
        for _ in range(100 + 20 * len(beta)):
            pull = score - information @ (found - beta)
            active, move = free | (signs != 0), np.zeros(len(beta))
            block = information[np.ix_(active, active)]
            move[active] = solve(block, (pull - thresholds * signs)[active])
            backwards = move * signs < 0
            if (turned := backwards & joining).any():
                # Of several that join at once, some may be pushed the wrong way by the others.
                signs[turned], joining = 0, joining & ~turned
                if joining.any():
                    continue
                return found  # In exact arithmetic one at least goes forwards.
            joining[:] = False
            room = np.divide(-found, move, out=np.full(len(beta), np.inf), where=backwards)
            if room[first := room.argmin()] <= 1:
                found += room[first] * move
                found[first] = signs[first] = 0
                continue
            found += move
            pull = score - information @ (found - beta)
            joining = ~active & (np.abs(pull) > thresholds * (1 + _SLACK))
            if not joining.any():
                return found
            signs[joining] = np.sign(pull[joining])
        raise np.linalg.LinAlgError("the active set did not settle")


PENALTIES: dict[PenaltyName, type[Penalty]] = {"lasso": Lasso, "ridge": Ridge}
