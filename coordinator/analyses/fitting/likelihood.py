"""The steps of a fit by maximum likelihood, for any family: its start, rounds and null model."""

from dataclasses import replace

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Null
from fedlogit.common.queries.fitting import (
    ExposedEvents,
)
from fedlogit.common.stats.newton import NEWTON, TOLERANCE, Solver
from fedlogit.coordinator.analyses.diagnosis import separation
from fedlogit.coordinator.analyses.fitting.cox_checks import check_levels
from fedlogit.coordinator.analyses.fitting.newton import Evaluate, Fit, maximise
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Routine, both

#: A safe start, with its deviance.
Fallback = tuple[Floats, float] | None


def maximum(problem: Problem, solver: Solver = NEWTON) -> Routine[Fit]:
    def rounds() -> Routine[Fit]:
        start, fallback = yield from begin(problem, problem.warm_start(), solver)
        # Least squares keeps the first round's information, which must therefore be exact.
        evaluate = (
            problem.likelihood if problem.family.linear else problem.single_precision_likelihood
        )
        return (yield from climb(problem, evaluate, start, fallback, solver=solver))

    if problem.asks_for_start:
        return (yield from rounds())
    return (yield from both(rounds(), _check_cells(problem, solver)))[0]


def begin(
    problem: Problem, warm: Routine[Floats], solver: Solver = NEWTON
) -> Routine[tuple[Floats, Fallback]]:
    """A start, from `warm` if that helps, and a safe one with its deviance."""
    family, start = problem.family, problem.start
    if family.linear:
        return (yield from problem.null_model()).beta, None
    if not problem.starts_warm:
        return family.origin(len(problem.columns)), None
    # The sites' own fits are aliased where the pooled one is, which a penalty may allow.
    if not (family.starts_warm and solver.needs_full_rank):
        null = yield from problem.null_model()
        start = null.beta if start is None else start
    elif start is None or family.outcome_size():
        beside = both(_check_cells(problem, solver), problem.null_model())
        start, (_, null) = yield from both(warm, beside)
    else:
        null = yield from problem.null_model()
    return start, safe_start(null)


def safe_start(null: Null) -> Fallback:
    return (null.beta, null.deviance) if null.exact and null.deviance is not None else None


def climb(
    problem: Problem,
    evaluate: Evaluate,
    start: Floats,
    fallback: Fallback = None,
    *,
    tolerance: float = TOLERANCE,
    solver: Solver = NEWTON,
) -> Routine[Fit]:
    """`start` may have a parameter for the sites after the problem's own."""
    names = [*problem.labels, "the site"][: len(start)]
    return maximise(
        problem.family, evaluate, start, names,
        tolerance=tolerance, offset=problem.has_offset, fallback=fallback,
        chebyshev=problem.chebyshev and solver is NEWTON, solver=solver,
    )  # fmt: skip


def baseline(problem: Problem) -> Routine[Null]:
    """The null model that a fit's statistics are measured from. An offset makes it take a fit."""
    family, null = problem.family, (yield from problem.null_model())
    if null.exact:
        return null
    alone = problem.on([0])
    if not problem.intercept:
        deviance = (yield from alone.likelihood(family.origin(1))).deviance
    elif family.linear:
        deviance = (yield from maximum(alone)).deviance
    else:
        start = yield from alone.warm_start()
        rounds = maximise(
            family, alone.likelihood, start, alone.labels, tolerance=1e-4, offset=True
        )
        deviance = (yield from rounds).deviance
    return replace(null, deviance=deviance)


def _check_cells(problem: Problem, solver: Solver) -> Routine[None]:
    """An empty cell is the usual separation, and Newton would need 25 rounds to show it."""
    if problem.family.several_columns and solver.needs_full_rank:
        return (yield from check_levels(problem))
    profile, intercept = problem.profile, problem.intercept
    binary = [j for j in problem.columns[intercept:] if profile.is_binary(j)]
    if not (binary and problem.family.binary and solver.needs_full_rank):
        return
    exposed = yield from problem.context.ask(ExposedEvents(columns=binary))
    separating = [
        problem.context.design.names[j]
        for j, events in zip(binary, exposed, strict=True)
        if events in (0, profile.ones[j])
        or (intercept and profile.ones[-1] - events in (0, profile.zeros[j]))
    ]
    if separating:
        raise separation(separating)
