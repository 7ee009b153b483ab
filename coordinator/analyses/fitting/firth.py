"""Rounds of Firth's penalised likelihood, over any site function that gives its sums."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.queries.fitting import AtFirthPoint, FirthLikelihood
from fedlogit.common.stats import firth
from fedlogit.common.stats.firth import Firth, FirthSums
from fedlogit.common.stats.newton import TOLERANCE, Point
from fedlogit.coordinator.analyses.diagnosis import check_rank
from fedlogit.coordinator.analyses.fitting.likelihood import safe_start
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine

SHARED_FIRTH = "For Firth's penalty: the gradient and information again, weighted by leverage."

_MAX_ROUNDS = 200

#: Takes the fields of an `AtFirthPoint`.
EvaluateFirth = Callable[[Floats, Floats | None, Floats | float], Routine[FirthSums]]


def firth_sums_of(context: Context, query: type[AtFirthPoint], **fields: Any) -> EvaluateFirth:
    """`fields` are the query's own, which stay the same from round to round."""
    return lambda beta, anchor, root: context.ask(
        query(beta=beta, anchor=anchor, root=root, **fields)
    )


class FirthPenalty(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        names, weight = problem.names, problem.profile.weight
        start, fallback = np.zeros(len(names)), None
        if problem.starts_warm:
            start = yield from problem.warm_start()
            fallback = safe_start((yield from problem.null_model()))

        def evaluate(
            beta: Floats, anchor: Floats | None, root: Floats | float
        ) -> Routine[FirthSums]:
            asking = problem.ask_round(FirthLikelihood(beta=beta, anchor=anchor, root=root), beta)
            return problem.followed_round(beta, asking, lambda sums: sums.plain)

        fit = yield from fit_firth(evaluate, start, names, weight, fallback=fallback)
        return replace(fit, remarks=Remarks({"firth": True}, shared=[SHARED_FIRTH]))


def fit_firth(
    evaluate: EvaluateFirth,
    start: Floats,
    names: Sequence[str],
    weight: float,
    *,
    tolerance: float = TOLERANCE,
    fallback: tuple[Floats, float] | None = None,
) -> Routine[Fit]:
    """The covariance is the inverse of the unpenalised information. `weight` counts the rows.

    `fallback` is a safe start with its deviance, for use if `start` proves worse than that.
    """
    state, path, p = Firth(start), [], len(start)
    for number in range(1, _MAX_ROUNDS + 1):
        old = state.anchor
        # Leverages add up to p, so the first round shares that out evenly.
        anchor, root = (old.beta, old.root) if old else (None, p / weight)
        sums = yield from evaluate(state.beta, anchor, root)
        if old is None:
            if fallback and sums.plain.deviance > fallback[1] * (1 + 1e-9):
                state, fallback = Firth(fallback[0]), None
                continue
            check_rank(names, sums.plain.information)
        state = firth.step(state, sums, tolerance)
        new = state.anchor
        if new is None or state.status == "stuck":
            break
        if new is not old:
            move, covariance = state.beta - new.beta, new.root.T @ new.root
            path.append((number, Point(new.beta, sums.plain, covariance, move, new.length(move))))
            if state.status == "converged":
                deviance = sums.plain.deviance - 2 * float(sums.plain.score @ move)
                return Fit(state.beta, covariance, deviance, path)
    raise FitError(
        f"Firth's fit did not converge in {number} rounds. Look for terms that nearly repeat "
        "each other, and for extreme values"
    )
