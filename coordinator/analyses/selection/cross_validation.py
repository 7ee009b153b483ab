"""One model's held-out loss, from a fit without each fold."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import FitError, InputError, PolicyError, SeparationError
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.fitting import (
    FirthLikelihood,
    Likelihood,
)
from fedlogit.common.queries.selection import HeldOutLoss
from fedlogit.common.queries.view import Fold, View
from fedlogit.common.stats.newton import Point, Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.empty_cells import absent_levels
from fedlogit.coordinator.analyses.fitting.firth import firth_sums_of, fit_firth
from fedlogit.coordinator.analyses.fitting.newton import maximise
from fedlogit.coordinator.analyses.selection.folds import Folds, fold_count
from fedlogit.coordinator.engine.routine import Context, Routine, T, together

# In standard errors. The last step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-2
# Along a separation, the standard error at that tolerance is some dozens of times the least.
_FLAT = 10
# Residuals this small, as a share of the outcome's variance, are rounding error.
_PERFECT = 1e-20


class UnscorableError(FitError):
    """Its message completes "the model ...", and `detail` may follow it, to name the cause."""

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message)
        self.detail = detail and f" ({detail})"


@dataclass(frozen=True)
class Scored:
    #: For each patient; lower is better, so for accuracy it is the error rate.
    loss: float
    #: A row for each fold, on the standardised scale, with zeros for the study's other terms.
    betas: Floats


def _submodel(folds: Folds, design: Design) -> tuple[Context, Pooled]:
    """The context for a model's columns, and the smallest of its cells in any fold."""
    context = folds.context
    smallest = folds.smallest(design)
    try:
        check_pooled(context.rules, smallest)
    except PolicyError as error:
        error.args = (f"{error} in one of the folds",)
        raise
    columns = tuple(map(context.design.names.index, design.names))
    return context.on(View(columns=columns)), smallest


def places_of(folds: Folds, design: Design) -> list[int]:
    """Of a smaller model's parameters, among the study's."""
    return list(map(folds.context.design.parameters.index, design.parameters))


def training_sets(folds: Folds, design: Design) -> list[Context]:
    """A context for the model without each fold. Raises PolicyError where a cell is too small."""
    context, smallest = _submodel(folds, design)
    return [
        context.on(View(fold=Fold(number=fold, assignment=folds.deal, smallest=smallest)))
        for fold in range(fold_count(context))
    ]


def fold_fits(
    folds: Folds,
    design: Design,
    starts: Floats,
    tolerance: float = _TOLERANCE,
    firth_weight: float | None = None,
    *,
    guessed: bool = False,
) -> Routine[Floats]:
    """A row for each fold, as in `Scored`. Given about their rows' weight, the fits are Firth's.

    Raises UnscorableError, or PolicyError where a fold or one of its cells is too small.
    """
    contexts = training_sets(folds, design)
    places, betas = places_of(folds, design), np.zeros_like(starts)

    def without(training: Context, start: Floats) -> Routine[Floats]:
        if firth_weight is None:
            return (yield from _fit(training, start, design, tolerance, guessed))
        evaluate = firth_sums_of(training, FirthLikelihood)
        fit = fit_firth(evaluate, start, design.names, firth_weight, tolerance=tolerance)
        return (yield from fit).beta

    if places:
        fits = together(map(without, contexts, starts[:, places]))
        betas[:, places] = yield from or_unscorable(fits, folds, design)
    return betas


def or_unscorable(fits: Routine[T], folds: Folds, design: Design) -> Routine[T]:
    """Turns the failure of a fit without some fold into an UnscorableError."""
    try:
        return (yield from fits)
    except SeparationError as error:
        detail = f"by {listed(error.terms)}" if error.terms else ""
        raise UnscorableError("separates the outcome in a fold", detail) from None
    except InputError as error:
        detail = _in_one_fold(folds, design) or str(error).removeprefix("aliased terms: ")
        raise UnscorableError("has aliased terms in a fold", detail.split(". Take")[0]) from None
    except FitError:
        raise UnscorableError("does not converge in a fold") from None


def _in_one_fold(folds: Folds, design: Design) -> str:
    """Names the levels that the fit without some fold has never seen."""
    names, counts = folds.context.design.names, np.array(folds.counts)
    at = [len(names) + 2 + names.index(name) for name in design.names]
    training = (counts.sum(axis=0) - counts).tolist()
    absent = (absent_levels(design, own[0], [own[j] for j in at]) for own in training)
    levels = " or ".join(dict.fromkeys(level for own in absent for level in own))
    return levels and f"only one fold has patients with {levels}"


def cross_validate(
    folds: Folds, profile: Profile, design: Design, starts: Floats, *, guessed: bool = False
) -> Routine[Scored]:
    """Raises as `fold_fits` does."""
    context, smallest = _submodel(folds, design)
    betas = yield from fold_fits(folds, design, starts, guessed=guessed)
    query = HeldOutLoss(
        betas=betas[:, places_of(folds, design)], deal=folds.deal, smallest=smallest
    )
    loss = (yield from context.ask(query)) / profile.weight
    if design.family.linear:
        assert context.basis
        # The normal log loss, at the variance of the held-out residuals.
        loss = math.log(2 * math.pi * math.e * max(loss, _PERFECT)) / 2
        loss += math.log(context.basis.outcome_scale)
    return Scored(loss, betas)


def _is_flat(point: Point) -> bool:
    """Whether the step is short in standard errors only because there is little information.

    That is the one sign of a separation that a guessed start has already gone far along.
    """
    least_error = 1 / math.sqrt(point.sums.information.diagonal().max())
    return bool(np.linalg.norm(point.step) > _FLAT * least_error * point.decrement)


def _fit(
    context: Context, start: Floats, design: Design, tolerance: float, guessed: bool
) -> Routine[Floats]:
    def evaluate(beta: Floats) -> Routine[Sums]:
        return context.ask(Likelihood(beta=beta))

    names, offset = [each.label for each in design.parameters], bool(design.formula.offsets)
    newton = partial(maximise, design.family, offset=offset)
    fit = yield from newton(evaluate, start, names, tolerance=tolerance)
    steps = [point.decrement for _, point in fit.path[-2:]]
    # Under separation the steps also get short, but only slowly. Going on shows which it is.
    slow = len(steps) == 2 and steps[1] > steps[0] / 3
    if slow or (guessed and steps and _is_flat(fit.path[-1][1])):
        fit = yield from newton(evaluate, fit.beta, names)
    return fit.beta
