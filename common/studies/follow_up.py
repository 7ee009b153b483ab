"""Of a study of the time to an event: its groups, its kinds of event, and its curves."""

from itertools import product

from fedlogit.common.base.schema import Record, added
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import ChiSquared
from fedlogit.common.studies.study import Study

MAX_GROUPS = 40


def has_times(study: Study) -> bool:
    return study.parsed.outcome.kind == "Surv" and not study.summarises


def group_factors(study: Study) -> dict[Factor, tuple[str, ...]]:
    """What the curves are split by, each with its levels. A number must be 0 or 1."""
    strata = () if study.parsed.by_site else study.parsed.strata
    factors = study.parsed.factors if study.survival else strata
    if study.effect:
        own = (f for f in study.parsed.factors if f.kind in ("column", "C"))
        factors = tuple(f for f in own if f.variables == (study.treatment,))[:1]
    return {
        factor: factor.levels(study.variables)
        or (("false", "true") if factor.is_comparison else ("0", "1"))
        for factor in factors
    }


def strata_levels(study: Study) -> list[tuple[str, ...]]:
    """Of each column in strata(), where the strata are the same at all sites."""
    formula = study.parsed
    return [] if formula.by_site else [f.levels(study.variables) for f in formula.strata]


def group_labels(study: Study) -> list[str]:
    """Every combination of the levels. The last factor changes fastest."""
    factors = group_factors(study)
    if len(factors) < 2:
        return list(next(iter(factors.values()), ("all",)))
    named = ([f"{f.subject}={level}" for level in levels] for f, levels in factors.items())
    return [", ".join(parts) for parts in product(*named)]


def causes(study: Study) -> tuple[str, ...]:
    """The kinds of event. In Surv(time, factor(status)), the first level is for the censored."""
    status = study.parsed.competing
    return status.levels(study.variables)[1:] if status else ("event",)


class Interval(Record):
    estimate: float | None = None
    std_error: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None


class Point(Record):
    """None stands for what is not known, as beyond the end of the curve."""

    time: float
    at_risk: int | None = None
    survival: float | None = None
    std_error: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None
    #: In the interval that ends here. Only the points of a whole curve have them.
    events: int | None = added(None)
    censored: int | None = added(None)
    #: The time could not be a cut of the grid, and lies between two.
    interpolated: bool = added(False)
    #: With competing events, the cumulative incidence of each.
    incidence: dict[str, Interval] = added({})


class GroupCurve(Record):
    level: str
    n: int
    events: int
    events_by_kind: dict[str, int] = added({})
    median: float | None
    median_conf_low: float | None
    median_conf_high: float | None
    restricted_mean: Interval | None
    #: Its restricted mean less that of the first group.
    restricted_mean_difference: Interval | None = None
    at: list[Point]
    curve: list[Point]


class Curves(Record):
    groups: list[GroupCurve]
    log_rank: ChiSquared | None
    median_follow_up: float | None
    #: The time up to which the restricted means are taken.
    horizon: float | None
    #: Each interval of the grid has at least this many events in each group, or none.
    min_events: int
