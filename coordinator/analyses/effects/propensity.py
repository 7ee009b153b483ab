"""The propensity model: a logistic fit like any other, on a view whose outcome is the treatment."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import FitError, InputError, SeparationError
from fedlogit.common.intake.effects import not_two_levels
from fedlogit.common.models.binomial import BINOMIAL
from fedlogit.common.queries.effects import MAX_SHARE, CappedWeights, OneArmSites
from fedlogit.common.queries.view import TreatmentAsOutcome, View, Weighting
from fedlogit.common.studies.effects import Columns
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.diagnosis import without_firth
from fedlogit.coordinator.analyses.fitting.fixed_sites import FixedSites
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Context, Routine, both


@dataclass(frozen=True)
class Arms:
    """The pairs have the controls first."""

    levels: tuple[str, str]
    counts: tuple[int, int]
    #: The controls' value in the treatment's column. That of the treated is one more.
    control: int
    #: Which of a grid's two groups has the treated. It is their code's remainder by 2.
    treated_group: int


def check_treatment(context: Context) -> None:
    """Once the study's conditions have ruled out levels."""
    name = context.study.treatment or ""
    for factor, levels in context.design.levels.items():
        if factor.kind in ("column", "C") and factor.variables == (name,) and len(levels) != 2:
            raise InputError(not_two_levels(name, levels))


def arms_of(context: Context, profile: Profile) -> Arms:
    """Raises unless the treatment has two levels. A number must be 0 and 1, or 1 and 2."""
    name = context.study.treatment or ""
    j = Columns.of(context.design, name).treatment
    (part,), n, ones = context.design.parts[j], profile.rows, profile.ones[j]
    if part.level is not None:
        treated = context.design.levels[part.factor][part.level]
        return Arms((part.reference or "", treated), (n - ones, ones), 0, part.level)
    if profile.is_binary(j):
        return Arms(("0", "1"), (n - ones, ones), 0, 1)
    twos = 1 - ones / n
    expected = 1 + twos, math.sqrt(twos * (1 - twos))
    if np.allclose((profile.mean[j], profile.sd[j]), expected, rtol=1e-12, atol=0):
        return Arms(("1", "2"), (ones, n - ones), 1, 0)
    raise InputError(
        f"the treatment {quoted(name)} must have two levels, and it is a number with values other "
        "than 0 and 1, or 1 and 2. If those are codes, give its `levels` under `variables`, with "
        "the control first, and keep two of them with `include`"
    )


@dataclass(frozen=True)
class Propensity:
    fit: Fit
    #: Queries on this view have each patient's weight.
    view: View


def propensity(whole: Problem, arms: Arms) -> Routine[Propensity]:
    """`whole` is the study's own model, on one completed data set if it imputes."""
    context, study = whole.context, whole.context.study
    problem = _of_treatment(whole, arms)
    with _of_the_propensity_model(study.treatment or ""):
        fitting = (FixedSites() if study.site_model else Estimator()).fit(problem)
        _, fit = yield from both(_check_sites(problem.context), fitting)
    weighting = Weighting(control=arms.control, beta=tuple(fit.beta.tolist()))
    if context.rules.min_cell > 1:
        # In each arm, the weights should add up to the size of the target population.
        target = arms.counts[1] if study.estimand == "att" else sum(arms.counts)
        totals = yield from context.ask(CappedWeights(model=weighting, cap=MAX_SHARE * target))
        weighting = weighting.model_copy(update={"totals": tuple(totals.tolist())})
    return Propensity(fit, View(weighting=weighting))


def _of_treatment(whole: Problem, arms: Arms) -> Problem:
    context, profile, design = whole.context, whole.profile, copy(whole.context.design)
    design.family = BINOMIAL
    share = arms.counts[1] / profile.rows

    def ending(values: Floats, last: float) -> Floats:
        return np.append(values[:-1], last)

    profile = replace(
        profile,
        mean=ending(profile.mean, share), sd=ending(profile.sd, math.sqrt(share * (1 - share))),
        zeros=[*profile.zeros[:-1], arms.counts[0]], ones=[*profile.ones[:-1], arms.counts[1]],
    )  # fmt: skip
    context = context.on(View(treatment_as_outcome=TreatmentAsOutcome(control=arms.control)))
    # A Cox model's pooled baseline has no part in this fit.
    context = replace(context, design=design, within_sites=True)
    return Problem.whole(context, profile).on(
        Columns.of(design, context.study.treatment).propensity
    )


def _check_sites(context: Context) -> Routine[None]:
    study = context.study
    if not (study.site_model or study.parsed.by_site):
        return
    count = yield from context.ask(OneArmSites())
    if count and (study.site_model or count == len(context.sites)):
        option = "site_effects" if study.site_model else "strata(site)"
        raise InputError(
            f"the site predicts the treatment {quoted(study.treatment or '')} perfectly: "
            f"{count} of the sites {'has' if count == 1 else 'have'} patients in only one arm. "
            f"Leave out {option}, as for an external control, or leave out those sites"
        )


@contextmanager
def _of_the_propensity_model(treatment: str) -> Iterator[None]:
    try:
        yield
    except SeparationError as error:
        error.args = (
            f"the treatment {quoted(treatment)} is predicted perfectly, in some or all rows, by "
            f"{listed(error.terms)} (separation), so those patients have nobody like them in the "
            "other arm. Leave them out with `include`, merge levels, or drop these terms",
        )
        raise
    except FitError as error:
        message = without_firth(str(error)).replace("the outcome", "the treatment")
        error.args = (f"in the propensity model, {message}",)
        raise
