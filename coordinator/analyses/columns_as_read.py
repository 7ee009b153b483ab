"""The consistency check of the numeric columns that the profile does not show as they were read.

Such a column may be only in `include`, an offset, a cut-off or Table 1. The check takes two sums,
one after the other, which travel in whichever exchanges the analysis makes next.
"""

from collections.abc import Callable

import numpy as np

from fedlogit.common.queries.checks import (
    SampleConsistency,
    SampleMoments,
)
from fedlogit.common.studies import consistency as layout
from fedlogit.common.studies.features import COLUMNS_AS_READ
from fedlogit.common.studies.profile import moments
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.fitting.site_checks import odd_sites, unlike_warning
from fedlogit.coordinator.engine.riders import with_rider
from fedlogit.coordinator.engine.routine import Context, Routine

_SHARED = (
    "For numeric columns as they were read, before any condition: masked sums of each site's "
    "rounded count, mean and SD, and masked counts of the sites that look unlike the others."
)

Amend = Callable[[StudyResult], StudyResult]


def with_columns_as_read(context: Context, analysis: Routine[StudyResult]) -> Routine[StudyResult]:
    names = layout.columns_as_read(context.study, in_sample=context.in_sample)
    if not names or len(context.sites) < 2:
        return (yield from analysis)
    amendments: list[Amend] = []

    def check() -> Routine[None]:
        if COLUMNS_AS_READ in context.features:
            amendments.append((yield from _compare(context, names)))

    def amended(result: StudyResult) -> StudyResult:
        return amendments[0](result) if amendments else result

    def amend_fit() -> None:
        """The fit stands as the result if its evaluation fails, so it needs the warnings too."""
        context.state.provisional = context.provisional and amended(context.provisional)

    result = yield from with_rider(context, analysis, check(), amend_fit)
    return amended(result).model_copy(update={"exchanges": context.exchanges})


def _compare(context: Context, names: list[str]) -> Routine[Amend]:
    totals = yield from context.ask(SampleMoments(names=names))
    rows = [int(count) for count in totals[0::3]]
    pooled = [
        moments([a], [b], n) for n, a, b in zip(rows, totals[1::3], totals[2::3], strict=True)
    ]
    mean, sd = np.hstack(pooled)
    flags = yield from context.ask(SampleConsistency(names=names, rows=rows, mean=mean, sd=sd))
    table = flags.reshape(len(names), -1).tolist()
    odd = {
        name: (count, compared)
        for name, (compared, *counts) in zip(names, table, strict=True)
        if (count := odd_sites(counts, compared))
    }

    def amend(result: StudyResult) -> StudyResult:
        if _SHARED in result.shared:
            return result
        known = result.inconsistent or {}
        new = {name: counts for name, counts in odd.items() if name not in known}
        update = {
            "inconsistent": known | {name: count for name, (count, _) in new.items()},
            "warnings": [*result.warnings, *(unlike_warning(n, *c) for n, c in new.items())],
            "shared": [*result.shared, _SHARED],
        }
        return result.model_copy(update=update)

    return amend
