"""Cross-validates the candidates of later steps before the selection has reached them.

It guesses the path from a quadratic approximation, and fits every candidate along it at once. The
selection still takes its steps one by one on exact scores, and finds most of them ready. So a wrong
guess costs exchanges and the sites' time, but cannot change a choice.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, InputError, PolicyError
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.selection.candidates import Candidates, Terms
from fedlogit.coordinator.analyses.selection.cross_validation import (
    Scored,
    cross_validate,
    places_of,
    training_sets,
)
from fedlogit.coordinator.analyses.selection.folds import Folds
from fedlogit.coordinator.analyses.selection.quadratic import Quadratic, approximate
from fedlogit.coordinator.engine.background import Running, one_exchange
from fedlogit.coordinator.engine.routine import Routine, T

# It bounds the size of an exchange, and the work that a wrong guess can waste.
_MOST_AHEAD = 80
# In deviance. A term that is guessed to lose by less than this may yet gain, so the path goes on.
_DOUBT = 0.5


def large_start(problem: Problem) -> Routine[Floats]:
    """For the model with every term."""
    if problem.starts_warm and not problem.family.linear:
        # Terms that are aliased only together are no fault in a selection.
        with suppress(InputError):
            return (yield from problem.warm_start())
    return (yield from problem.null_model()).beta


class Guesser:
    """`chosen` and `skipped` are the selection's own, and grow as it goes."""

    def __init__(
        self, problem: Problem, folds: Folds, candidates: Candidates,
        chosen: Collection[str], skipped: Collection[str],
    ) -> None:  # fmt: skip
        self._problem, self._folds, self._candidates = problem, folds, candidates
        self._chosen, self._skipped = chosen, skipped
        self._quadratic: Quadratic | None = None
        self._guesses: dict[Terms, tuple[float, Floats] | None] = {}
        self._running: dict[Terms, Running[None]] = {}
        #: None where a fit from a guessed start has failed.
        self._scores: dict[Terms, Scored | None] = {}

    def beside(self, selection: Routine[T], start: Floats) -> Routine[T]:
        main, large = Running(selection), Running(self._approximate(start))
        while not main.done:
            self._plan()
            yield from one_exchange([large, *self._running.values(), main])
        return main.result

    def score(self, terms: Terms, starts: Floats) -> Routine[Scored]:
        """As `cross_validate`. Only a fit from these `starts` can rule a candidate out."""
        if scored := self._scores.get(terms):
            return scored
        design, profile = self._candidates.design(terms), self._problem.profile
        own = Running(cross_validate(self._folds, profile, design, starts))
        while not own.done:
            totals = yield own.asks
            if scored := self._scores.get(terms):
                return scored
            own.resume(totals)
        self._scores[terms] = own.result
        return own.result

    def _approximate(self, start: Floats) -> Routine[None]:
        """With all the terms that the rules on small cells allow in every fold."""
        terms = frozenset(self._chosen)
        refused: set[str] = set()
        while larger := self._candidates.after(terms, refused):
            name, model = next(iter(larger.items()))
            if self._allowed(model):
                terms = model
            else:
                refused.add(name)
        if len(terms) > len(self._chosen) + 1:
            with suppress(FitError):
                design = self._candidates.design(terms)
                self._quadratic = yield from approximate(self._folds, design, start)

    def _allowed(self, terms: Terms) -> bool:
        with suppress(PolicyError):
            design = self._candidates.design(terms)
            return self._candidates.in_study(terms) and bool(training_sets(self._folds, design))
        return False

    def _plan(self) -> None:
        """Drops the fits that the selection can no longer need, and starts those that it may."""
        self._running = {
            terms: fit
            for terms, fit in self._running.items()
            if not fit.done and terms.issuperset(self._chosen) and terms.isdisjoint(self._skipped)
            if terms not in self._scores
        }
        if self._quadratic is None:
            return
        begun = {*self._scores, *self._running}
        new = (terms for terms in self._path() if terms not in begun)
        for terms in islice(new, _MOST_AHEAD - len(self._running)):
            self._running[terms] = Running(self._fit(terms))

    def _path(self) -> Iterator[Terms]:
        """The candidates of the steps after the one under way, as far as the path can be told."""
        model, first = frozenset(self._chosen), True
        while True:
            larger = self._candidates.after(model, self._skipped).values()
            losses = {terms: guess[0] for terms in larger if (guess := self._guess(terms))}
            if not first:
                yield from losses
            losses = {terms: loss for terms, loss in losses.items() if self._scores.get(terms, 1)}
            if not (losses and (present := self._guess(model))):
                return
            best = min(losses, key=losses.__getitem__)
            gains = losses[best] < present[0] + _DOUBT
            if self._scores.get(best) and (exact := self._scores.get(model)):
                known = {terms: own.loss for terms in losses if (own := self._scores.get(terms))}
                best = min(known, key=known.__getitem__)
                gains = known[best] < exact.loss
            if not gains:
                return
            model, first = best, False

    def _guess(self, terms: Terms) -> tuple[float, Floats] | None:
        assert self._quadratic
        if terms not in self._guesses:
            self._guesses[terms] = None
            if self._candidates.in_study(terms):
                places = places_of(self._folds, self._candidates.design(terms))
                with suppress(np.linalg.LinAlgError):
                    self._guesses[terms] = self._quadratic.guess(places)
        return self._guesses[terms]

    def _fit(self, terms: Terms) -> Routine[None]:
        design, guess = self._candidates.design(terms), self._guesses[terms]
        assert guess
        starts = np.zeros((len(guess[1]), len(self._problem.parameters)))
        starts[:, places_of(self._folds, design)] = guess[1]
        try:
            fitting = cross_validate(
                self._folds, self._problem.profile, design, starts, guessed=True
            )
            self._scores[terms] = yield from fitting
        except (FitError, PolicyError):
            self._scores[terms] = None
