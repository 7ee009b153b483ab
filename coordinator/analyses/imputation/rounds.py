"""The rounds of the fits to all completed data sets, with which the evaluation counts ahead."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.view import View
from fedlogit.common.stats.newton import Sums, decrement
from fedlogit.common.studies.imputation import Completion
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.lookahead import Lookahead
from fedlogit.coordinator.analyses.fitting.newton import Evaluate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.background import Running
from fedlogit.coordinator.engine.routine import Routine, T, both


def typical_of(deviances: Sequence[float]) -> Completion:
    """The data set that the model fits neither best nor worst."""
    return Completion(kind="evaluated", number=int(np.argsort(deviances)[len(deviances) // 2]))


class PooledRounds:
    """The mean of the fits' coefficients nears the pooled estimate as one fit's would."""

    def __init__(self, problem: Problem, fits: int) -> None:
        self._problem, self._fits = problem, fits
        self._betas: dict[int, Floats] = {}
        self._first: dict[int, tuple[Floats, Sums]] = {}
        self._ahead: Lookahead | None = None
        #: The data set that the counts are of, once there are any.
        self.typical: Completion | None = None

    def follow(self, number: int) -> Callable[[Evaluate], Evaluate]:
        def watched(evaluate: Evaluate) -> Evaluate:
            def one_round(beta: Floats) -> Routine[Sums]:
                self._betas[number] = beta
                sums = yield from evaluate(beta)
                self._first.setdefault(number, (beta, sums))
                return sums

            return one_round

        return watched

    def beside(self, fits: Routine[T]) -> Routine[T]:
        return Running(self._count()).beside(fits)

    def counts_at(self, estimates: Sequence[Floats]) -> FirstCounts | None:
        return self._ahead.counts_at(np.mean(estimates, axis=0)) if self._ahead else None

    def _count(self) -> Routine[None]:
        while len(self._first) < self._fits:
            yield []
        betas, sums = zip(*(self._first[number] for number in range(self._fits)), strict=True)
        # The fits start so near their estimates that one round tells their final deviances.
        self.typical = typical_of([each.deviance - decrement(each) ** 2 for each in sums])
        context = self._problem.context.on(View(completed=self.typical))
        self._ahead = ahead = Lookahead(replace(self._problem, context=context))
        ahead.last = np.mean(betas, axis=0), sums[0]
        while True:
            beta = np.mean([self._betas[number] for number in range(self._fits)], axis=0)
            yield from both(ahead.count(beta), _wait())
            ahead.last = beta, sums[0]


def _wait() -> Routine[None]:
    yield []
