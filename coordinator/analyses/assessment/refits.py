"""The fit without each fold, for a study with site effects or imputation.

These fits repeat the study's whole method, and so need nothing from its own fit. They run beside
it, in the same exchanges.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import PolicyError
from fedlogit.common.models.base import Null
from fedlogit.common.queries.fitting import Likelihood
from fedlogit.common.queries.imputation import HeldOutImputation
from fedlogit.common.queries.view import View
from fedlogit.common.studies.imputation import Completion
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.fitting.glore import method_of
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.chains import Chains
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.profile import cells_left_out
from fedlogit.coordinator.analyses.selection.cross_validation import (
    UnscorableError,
    or_unscorable,
    training_sets,
)
from fedlogit.coordinator.analyses.selection.folds import Folds, assign_folds
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

# A held-out row's prediction is the mean over this many imputations, however few the study has.
_HELD_OUT_IMPUTATIONS = 20


@dataclass(frozen=True)
class Refits:
    folds: Folds
    #: A row for each fold, on the standardised scale. Or else why there is none.
    betas: Floats | PolicyError | UnscorableError
    #: The rows to predict.
    view: View = field(default_factory=View)


@dataclass(frozen=True, kw_only=True)
class _Training(Problem):
    #: That of all rows. It is a safe start, but its deviance says nothing of these.
    null: Null
    near: Floats | None = None

    def null_model(self) -> Routine[Null]:
        yield from ()
        return replace(self.null, exact=False)

    def warm_start(self) -> Routine[Floats]:
        return (yield from super().warm_start()) if self.near is None else self.near


def refits(context: Context, profile: Profile, gaps: Gaps | None) -> Routine[Refits]:
    empty, whole = cells_left_out(context, profile), Problem.whole(context, profile)
    design = context.design.without(empty.aliased) if empty else context.design
    columns = list(map(context.design.names.index, design.names))
    folds, null = yield from both(assign_folds(context), whole.on(columns).null_model())
    gaps = gaps if gaps and gaps.missing else None
    betas = np.zeros((len(folds.sizes), len(context.design.names)))

    def without(training: Context, held_out: int) -> Routine[Floats]:
        weight = profile.weight * (1 - held_out / profile.rows)
        if context.study.weighted and design.family.linear:
            # REML needs the exact number of patients, which is the intercept's information.
            weight = float((yield from training.ask(Likelihood(beta=null.beta))).information[0, 0])
        problem = _Training(training, replace(profile, weight=weight), columns, null=null)
        return (yield from _imputed(context, problem, gaps) if gaps else _fitted(problem))

    try:
        fits = map(without, training_sets(folds, design), folds.sizes)
        betas[:, columns] = yield from or_unscorable(together(fits), folds, design)
    except (PolicyError, UnscorableError) as error:
        return Refits(folds, error)
    return Refits(folds, betas, View(completed=Completion(kind="held out") if gaps else None))


def _fitted(problem: _Training) -> Routine[Floats]:
    # The columns' counts are those of all rows, so they cannot show separation in these.
    profile, width = problem.profile, len(problem.profile.zeros) - 1
    zeros, ones = [-1] * width + [profile.zeros[-1]], [0] * width + [profile.ones[-1]]
    problem = replace(problem, profile=replace(profile, zeros=zeros, ones=ones))
    return (yield from method_of(problem.context.study).estimator.fit(problem)).beta


def _imputed(whole: Context, problem: _Training, gaps: Gaps) -> Routine[Floats]:
    """The mean estimate over data sets that are imputed from this fold's training rows alone."""
    chains, fold = Chains(problem, gaps), problem.context.view.fold
    assert fold
    trace = yield from chains.run()

    def of_data_set(number: int) -> Routine[Floats]:
        imputed = problem.context.on(View(completed=Completion(kind="imputed", number=number)))
        return _fitted(replace(problem, context=imputed, near=trace[-1, number]))

    draws = chains.draws[np.arange(_HELD_OUT_IMPUTATIONS) % len(chains.draws)]
    query = HeldOutImputation(
        plan=gaps.plan, deal=fold.assignment, held_out=fold.number, draws=draws
    )
    betas, _ = yield from both(together(map(of_data_set, range(trace.shape[1]))), whole.ask(query))
    return np.asarray(np.mean(betas, axis=0))
