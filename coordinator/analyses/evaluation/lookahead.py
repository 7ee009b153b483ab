"""The first steps of an evaluation, which travel with a fit's last rounds."""

import math
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.course import is_plain_logistic
from fedlogit.common.studies.features import FEWER_EXCHANGES, WORKING_AHEAD
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.evaluation.calibration import Lines, nearer_lines
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts, first_counts
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.newton import Evaluate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Routine, both

# After a step that moves the log odds by less than this, and by far less than the step before,
# about three of Newton's rounds are left. Firth's steps shrink more slowly, and less evenly.
NEAR, _NEAR_FOR_FIRTH = 0.25, 2e-4
_MOST_COUNTS = 5
# In log odds. Counts at coefficients that are farther from the estimate must be repeated.
_SAME = 1e-8


def looks_ahead(problem: Problem) -> bool:
    context, study = problem.context, problem.context.study
    if not study.evaluate or study.share_predictions or study.effect:
        return False
    if problem.profile.rows < 2 * context.rules.min_group:
        return False
    if WORKING_AHEAD not in context.features:
        whole = context.view.columns is None
        return FEWER_EXCHANGES in context.features and is_plain_logistic(study) and whole
    # Random intercepts are fitted to a wider tolerance than the counts need.
    other_fit = study.site_model == "random" or study.group or study.method == "explorer"
    return problem.family.binary and not other_fit


def fit_and_count(glore: Glore) -> Routine[tuple[StudyResult, FirstCounts | None]]:
    if not looks_ahead(glore.problem):
        return (yield from glore.result()), None
    ahead = Lookahead(glore.problem)
    glore.problem = glore.problem.followed_by(ahead.follow)
    result = yield from glore.result()
    assert glore.fitted
    return result, ahead.counts_at(glore.fitted.beta)


def distance(last: tuple[Floats, Sums] | None, beta: Floats) -> float:
    """The root mean square of the change in the log odds, weighted as the fit weighs rows."""
    if last is None:
        return math.inf
    move, information = beta - last[0], last[1].information
    return math.sqrt(abs(float(move @ information @ move / information[0, 0])))


class Lookahead:
    """Counts with each round once the predictions barely move."""

    def __init__(self, problem: Problem) -> None:
        self._problem, study = problem, problem.context.study
        # Predictions are for the study's whole design, whichever columns the fit has.
        view = problem.context.view.model_copy(update={"columns": None})
        self._context = replace(problem.context, view=view)
        # A maximum of the likelihood is calibrated on its own rows, and these fits are not.
        self._calibrates = bool(study.firth or study.site_model or study.impute)
        self._asked, self._moved = 0, math.inf
        self._counts: FirstCounts | None = None
        self._counted: tuple[Floats, Sums] | None = None
        self._lines: Lines | None = None
        #: The latest round's coefficients and sums.
        self.last: tuple[Floats, Sums] | None = None

    def follow(self, evaluate: Evaluate) -> Evaluate:
        def with_counts(beta: Floats) -> Routine[Sums]:
            sums, _ = yield from both(evaluate(beta), self.count(beta))
            self.last = beta, sums
            return sums

        return with_counts

    def counts_at(self, estimate: Floats) -> FirstCounts | None:
        """Those of the last round are nearly always within the fit's tolerance of the estimate."""
        if self._counts is None or WORKING_AHEAD not in self._context.features:
            return self._counts
        moved = distance(self._counted, estimate)
        return replace(self._counts, lines=self._lines, outdated_by=moved * (moved > _SAME))

    def count(self, beta: Floats) -> Routine[None]:
        """It takes one exchange at most."""
        context, problem = self._context, self._problem
        before, self._moved = self._moved, distance(self.last, beta)
        near = _NEAR_FOR_FIRTH if context.study.firth else min(NEAR, before / 3)
        if not self._moved < near or self._asked == _MOST_COUNTS:
            if not (self._moved < near and WORKING_AHEAD in context.features):
                self._counts = None
            return
        assert self.last
        self._counted = beta, self.last[1]
        self._asked += 1
        coefficients = np.zeros(len(context.design.names))
        coefficients[problem.columns] = problem.basis.to_user @ beta
        predictor = Predictor(coefficients, secret=context.secret)
        counting = first_counts(context, problem.profile, predictor, self._counts, self._moved)
        self._counts, _ = yield from both(counting, self._calibrate(predictor))

    def _calibrate(self, predictor: Predictor) -> Routine[None]:
        if self._calibrates:
            profile = self._problem.profile
            self._lines = yield from nearer_lines(self._context, profile, predictor, self._lines)
