"""Distributed forward feature selection (Wang et al. 2013, section 3.3)."""

from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, InputError, PolicyError
from fedlogit.common.models.glm import Glm
from fedlogit.common.queries.view import View
from fedlogit.common.studies.features import WORKING_AHEAD
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import SelectionPath, SelectionStep, StudyResult
from fedlogit.common.studies.study import Selection
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.lookahead import fit_and_count
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.newton import warm_start
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.selection.candidates import Candidates, Terms, within
from fedlogit.coordinator.analyses.selection.cross_validation import (
    Scored,
    UnscorableError,
    cross_validate,
    places_of,
)
from fedlogit.coordinator.analyses.selection.folds import Folds, assign_folds, fold_count
from fedlogit.coordinator.analyses.selection.guessing import Guesser, large_start
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

SHARED = {
    "rows": "Masked sums for selection: the same sums over all sites' rows without each fold, "
    "each fold's counts, and the held-out score of each candidate.",
    "sites": "Sums for selection with one site left out at a time, from which the coordinator "
    "can work out each site's own counts, gradient and information matrix.",
}

# A smaller gain is rounding error.
_GAIN = 1e-9


class ForwardSelection:
    """Made before the opening profile, so that a faulty study costs no exchange."""

    def __init__(self, context: Context, options: Selection) -> None:
        self.context, self.options, self.formula = context, options, context.design.formula
        if options.score == "accuracy" and not context.design.family.binary:
            raise InputError("the score accuracy needs the binomial family; use log_loss")
        named = [self.formula.term(name) for name in options.force]
        self.forced = [t.name for t in self.formula.terms if any(within(t, n) for n in named)]
        self.chosen = list(self.forced)
        self.skipped: dict[str, str] = {}
        self._candidates = Candidates(context)
        self._guesser: Guesser | None = None
        #: What the evaluation has counted during the final fit.
        self.counts: FirstCounts | None = None
        if not self._candidates.in_study(self.forced):
            raise InputError(
                "on their own, the forced terms are coded differently than in the whole formula; "
                "give the formula an intercept and the main effects of its interactions"
            )

    def result(self, profile: Profile) -> Routine[StudyResult]:
        context, options = self.context, self.options
        context.announce("selecting")
        whole = Problem.whole(context, profile)
        if WORKING_AHEAD in context.features:
            folds, start = yield from both(assign_folds(context), large_start(whole))
            self._guesser = Guesser(whole, folds, self._candidates, self.chosen, self.skipped)
            path, best = yield from self._guesser.beside(self._path(folds, profile), start)
        else:
            folds = yield from assign_folds(context)
            path, best = yield from self._path(folds, profile)
        design = self._candidates.design(self.chosen)
        if not design.names:
            raise FitError("no term was selected and there is no intercept, so there is no model")
        glore = Glore(whole, design)
        if self._guesser and not (context.study.site_model or context.study.firth):
            start = best.betas[:, places_of(folds, design)].mean(axis=0)
            glore.problem = replace(glore.problem, start=start)
        result, self.counts = yield from fit_and_count(glore)
        summary = SelectionPath(
            folds=options.folds,
            fold_count=fold_count(context),
            score=options.score,
            forced=self.forced,
            path=path,
        )
        for term, larger in self._candidates.after(self.chosen, self.skipped).items():
            if not self._candidates.in_study(larger):
                self.skipped[term] = "without an earlier term, it would be coded differently"
        skipped = [f"Selection skipped `{term}`: {why}." for term, why in self.skipped.items()]
        return result.model_copy(
            update={
                "selected": self.chosen,
                "selection": summary,
                "warnings": [*result.warnings, *skipped],
                "shared": [*result.shared, SHARED[options.folds]],
            }
        )

    def _path(self, folds: Folds, profile: Profile) -> Routine[tuple[list[SelectionStep], Scored]]:
        starts = yield from self._null_starts(profile)
        best, tried = yield from both(
            self._starting_model(folds, profile, starts), self._step(folds, profile, starts)
        )
        path = [SelectionStep(term=None, score=self._score(best), accepted=True)]
        while tried:
            lowest = min(scored.loss for scored in tried.values())
            term = next(name for name, scored in tried.items() if scored.loss <= lowest + _GAIN)
            gains = tried[term].loss < best.loss - _GAIN
            scores = {name: self._score(scored) for name, scored in tried.items()}
            path.append(
                SelectionStep(term=term, score=scores[term], accepted=gains, candidates=scores)
            )
            if not gains:
                break
            best = tried[term]
            self.chosen.append(term)
            tried = yield from self._step(folds, profile, best.betas)
        return path, best

    def _scored(
        self, folds: Folds, profile: Profile, terms: Terms, starts: Floats
    ) -> Routine[Scored]:
        if self._guesser:
            return self._guesser.score(terms, starts)
        return cross_validate(folds, profile, self._candidates.design(terms), starts)

    def _starting_model(self, folds: Folds, profile: Profile, starts: Floats) -> Routine[Scored]:
        advice = "use fewer folds" if self.options.folds == "rows" else "use --folds rows"
        advice += ", or force fewer terms" if self.forced else ""
        try:
            return (yield from self._scored(folds, profile, frozenset(self.forced), starts))
        except UnscorableError as error:
            raise FitError(
                f"the selection's starting model {error}{error.detail}; {advice}"
            ) from None
        except PolicyError as error:
            error.args = (f"{error}; {advice}",)
            raise

    def _step(self, folds: Folds, profile: Profile, starts: Floats) -> Routine[dict[str, Scored]]:
        """Every candidate that can be scored. What rules one out holds in all larger models."""

        def attempt(name: str, terms: Terms) -> Routine[Scored | None]:
            try:
                return (yield from self._scored(folds, profile, terms, starts))
            except UnscorableError as error:
                # A candidate with one column is named already.
                columns = self._candidates.design(terms).term_columns.get(name, ())
                detail = error.detail * (len(columns) != 1)
                self.skipped[name] = f"with it the model {error}{detail}"
            except PolicyError as error:
                self.skipped[name] = str(error)
            return None

        larger = self._candidates.after(self.chosen, self.skipped)
        candidates = {k: v for k, v in larger.items() if self._candidates.in_study(v)}
        scores = yield from together(attempt(*each) for each in candidates.items())
        return {name: scored for name, scored in zip(candidates, scores, strict=True) if scored}

    def _null_starts(self, profile: Profile) -> Routine[Floats]:
        context, mean = self.context, float(profile.mean[-1])
        design, family = context.design, context.design.family
        starts = np.zeros((fold_count(context), len(design.parameters)))
        if family.linear or not isinstance(family, Glm):
            starts[:] = (yield from Problem.whole(context, profile).null_model()).beta
        elif design.intercept and self.formula.offsets:
            starts[:, 0] = yield from warm_start(context.on(View(columns=(0,))), design.names[:1])
        elif design.intercept:
            starts[:, 0] = family.link(mean)
        return starts

    def _score(self, scored: Scored) -> float:
        return 1 - scored.loss if self.options.score == "accuracy" else scored.loss
