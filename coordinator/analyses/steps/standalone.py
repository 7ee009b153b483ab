"""The methods that open with counts of their own, and so are a study's only step."""

from collections.abc import Callable

from fedlogit.common.studies.features import TABLE_LABELS
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.description.knots import place_knots
from fedlogit.coordinator.analyses.description.table import describe
from fedlogit.coordinator.analyses.fitting.labels import compare_labels
from fedlogit.coordinator.analyses.privacy.fit import private_fit
from fedlogit.coordinator.analyses.privacy.table import private_table
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.riders import with_rider
from fedlogit.coordinator.engine.routine import Context, Routine
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


def standalone(
    routine: Callable[[Context], Routine[StudyResult]], when: Callable[[Study], object]
) -> Step:
    def run(context: Context, inputs: Inputs) -> Outputs:
        return [(yield from routine(context))]

    return Step(run, when, gives=(StudyResult,))


def _table(context: Context) -> Routine[StudyResult]:
    """The sites' value labels are compared in an exchange that the table makes anyway."""
    remarks: list[Remarks] = []

    def labels() -> Routine[None]:
        if TABLE_LABELS in context.features and len(context.sites) > 1:
            remarks.append((yield from compare_labels(context)))

    result = yield from with_rider(context, describe(context), labels())
    return sum(remarks, Remarks()).added_to(result)


PRIVATE_TABLE = standalone(private_table, lambda study: study.private and study.describe)
PRIVATE_FIT = standalone(private_fit, lambda study: study.private)
TABLE = standalone(_table, lambda study: study.describe)
KNOTS = standalone(place_knots, lambda study: study.summarises)
