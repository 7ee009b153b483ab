"""Kaplan-Meier curves, or cumulative incidence, for each group of a study."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import ChiSquared
from fedlogit.common.queries.grid import GridSums
from fedlogit.common.stats.kaplan_meier import ProductLimit, Together, Z, log_bounds
from fedlogit.common.stats.life_table import LifeTable
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies.follow_up import (
    Curves,
    GroupCurve,
    Interval,
    Point,
    causes,
    group_factors,
    group_labels,
)
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.results import make_result
from fedlogit.coordinator.analyses.survival.grid import find_grid, shared_for
from fedlogit.coordinator.engine.routine import Context, Routine

_SHARED = (
    "For each group and interval of the grid, masked counts of events and of censored patients, "
    "and the sum of the times of each where there are enough of them."
)
#: With fewer intervals than this, medians and the log-rank test are rough.
_FEW_INTERVALS = 5


def survival(context: Context, profile: Profile, fingerprint: int | None) -> Routine[StudyResult]:
    study = context.study
    _check_groups(context, profile)
    grid = yield from find_grid(context, grouped=True, fingerprint=fingerprint)
    context.announce("curves")
    tables = yield from context.ask(GridSums(grid=grid))
    found = curves_of(study, tables, grid.proposal.terms.least)
    return make_result(
        study, context.design, profile, context.notes, context.rules.min_cell,
        warnings=list(_cautions(study, found)), shared=[*shared_for(grid), _SHARED],
        method="survival", converged=True, rounds=0, coefficients=[], covariance=[],
        sites=list(context.sites), curves=found,
    )  # fmt: skip


def _check_groups(context: Context, profile: Profile) -> None:
    design = context.design
    for j, parts in enumerate(design.parts):
        if parts and not profile.is_binary(j):
            name = parts[0].factor.name
            raise InputError(
                f"curves are split by categories, and {quoted(name)} is a number other than 0 and "
                f"1. Give its `levels` under `variables`, or make groups with cut({name}, ...)"
            )


def curves_of(study: Study, tables: Sequence[LifeTable], least: int) -> Curves:
    labelled = zip(group_labels(study), tables, strict=True)
    fits = {label: ProductLimit(table) for label, table in labelled if table.patients[0]}
    together = Together.of([fit.table for fit in fits.values()])
    statistic, df = together.log_rank()
    horizon = _horizon(study, list(fits.values()))
    means = [fit.restricted_mean(horizon) for fit in fits.values()] if horizon else []
    groups = []
    for place, (label, fit) in enumerate(fits.items()):
        mean = difference = None
        if means:
            (own, error), (first, first_error) = means[place], means[0]
            mean = _normal(own, error)
            difference = _normal(own - first, math.hypot(error, first_error)) if place else None
        groups.append(_group(study, label, fit, mean, difference))
    test = ChiSquared(statistic=statistic, df=df, p_value=chi_squared_tail(statistic, df or 1))
    return Curves(
        groups=groups, log_rank=test if df else None, horizon=horizon, min_events=least,
        median_follow_up=together.median_follow_up(),
    )  # fmt: skip


def _known(fit: ProductLimit) -> Floats:
    """The cuts up to which the curve is known: someone is at risk, or all have had the event."""
    return np.asarray(fit.table.cuts[(fit.table.at_risk > 0) | (fit.survival[1:] == 0)])


def _horizon(study: Study, fits: Sequence[ProductLimit]) -> float | None:
    """The last time asked for that all the curves reach, or else the last such cut."""
    common = min(map(_known, fits), key=len).tolist()
    return max([time for time in study.times if time in common] or common, default=None)


def _normal(estimate: float, error: float) -> Interval:
    low, high = estimate - Z * error, estimate + Z * error
    return Interval(estimate=estimate, std_error=error, conf_low=low, conf_high=high)


def _group(
    study: Study, label: str, fit: ProductLimit, mean: Interval | None, difference: Interval | None
) -> GroupCurve:
    table, kinds, steps = fit.table, causes(study), fit.steps
    competing = kinds if len(kinds) > 1 else ()
    events, at_risk, known = table.events.sum(axis=0), table.at_risk, _known(fit)
    columns = [(fit.survival, fit.std_error), *map(fit.incidence, range(len(competing)))]

    def point(time: float, **more: int | bool) -> Point:
        whole, *each = (_bounded(*(steps.value(v, time) for v in pair)) for pair in columns)
        return Point(
            time=time, survival=whole.estimate, **whole.model_dump(exclude={"estimate"}),
            incidence=dict(zip(competing, each, strict=True)), **more,
        )  # fmt: skip

    def asked(time: float) -> Point:
        if time > known.max(initial=0):
            return Point(time=time)
        if time not in known:
            return point(time, interpolated=True)
        return point(time, at_risk=int(at_risk[np.searchsorted(table.cuts, time)]))

    curve = [
        point(time, at_risk=int(at_risk[k]), events=int(events[k]), censored=int(table.censored[k]))
        for k, time in enumerate(table.cuts.tolist())
        if at_risk[k] or events[k]
    ]
    low, high = log_bounds(fit.survival, fit.std_error)
    return GroupCurve(
        level=label, n=int(table.patients[0]), events=int(events.sum()),
        events_by_kind=dict(zip(competing, table.events.sum(axis=1).tolist(), strict=False)),
        median=steps.median(fit.survival), median_conf_low=steps.median(low),
        # A curve at zero has no interval, so its upper bound is not known to fall.
        median_conf_high=steps.median(np.where(fit.survival > 0, high, 1)),
        restricted_mean=mean, restricted_mean_difference=difference,
        at=list(map(asked, study.times)), curve=curve,
    )  # fmt: skip


def _bounded(value: float, error: float) -> Interval:
    if not value:
        return Interval(estimate=0)
    low, high = (float(each[0]) for each in log_bounds(np.array([value]), np.array([error])))
    return Interval(estimate=value, std_error=error, conf_low=low, conf_high=high)


def _cautions(study: Study, found: Curves) -> Iterator[str]:
    least, grouped = found.min_events, bool(group_factors(study))
    where = " in one of the groups" * grouped
    if status := study.parsed.competing:
        first = status.levels(study.variables)[0]
        if first.casefold() not in ("0", "censored", "censor", "alive", "none"):
            yield (
                f"{quoted(first)} was taken to mean censored, as it is the first level of "
                f"{quoted(status.subject)}. If another does, put that first in its `levels`."
            )
    if none := [group.level for group in found.groups if not group.events]:
        yield f"There are no events in the group {listed(none)}, so its curve stays at 1."
    points = [point for group in found.groups for point in group.at]
    if between := _times(point for point in points if point.interpolated):
        yield (
            f"The estimates at {between} are interpolated, and have no number at risk. A cut there "
            f"could set apart fewer than {least} events{where}, or differ by so few from the grid "
            "of another analysis."
        )
    if beyond := _times(point for point in points if point.survival is None):
        why = f": too few patients or events are left{where}" if least > 1 else ""
        yield f"There is no estimate at {beyond} where a curve ends before then{why}."
    if least > 1 and (count := max(len(g.curve) for g in found.groups)) < _FEW_INTERVALS:
        yield (
            f"There are so few events{where} that the grid has only {count} "
            f"cut{'s' * (count != 1)}. The medians and the log-rank test are rough."
        )


def _times(points: Iterator[Point]) -> str:
    return ", ".join(f"{time:g}" for time in sorted({point.time for point in points}))
