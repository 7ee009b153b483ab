"""Warns of a site whose times are in another unit, such as months among days."""

from fedlogit.common.queries.checks import OddTimes, TimeScale
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine
from fedlogit.coordinator.engine.steps import Section

_SHARED = (
    "To catch another unit of time: a masked sum of each site's rounded mean of log times, and a "
    "masked count of the sites that are far from the others."
)


def time_unit_section(context: Context) -> Routine[Section | None]:
    if len(context.sites) < 2:
        return None
    rows, total = yield from context.ask(TimeScale())
    odd = yield from context.ask(OddTimes(rows=round(rows), total=float(total)))
    shorter, longer = odd.tolist()
    if not (shorter or longer):
        return Section(Remarks(shared=[_SHARED]).added_to)
    # A large site in another unit moves the pooled mean, so that the others stand out too.
    count, way = min((n, way) for n, way in ((shorter, "shorter"), (longer, "longer")) if n)
    name = context.study.parsed.outcome.inner[-2].name
    warning = (
        f"The times in `{name}` are far {way} at {count} site{'s' * (count != 1)} than at the "
        "others, as if they were in another unit, such as months among days. Such a site's log "
        "says so, and an `expression` in its data settings can convert them."
    )
    return Section(Remarks(warnings=[warning], shared=[_SHARED]).added_to)
