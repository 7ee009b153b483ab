"""The steps of a study of the time to an event."""

from dataclasses import dataclass

from fedlogit.common.queries.grid import Fingerprint
from fedlogit.common.studies.follow_up import has_times
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.survival.curves import survival
from fedlogit.coordinator.analyses.survival.time_unit import time_unit_section
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


@dataclass(frozen=True)
class PooledTimes:
    fingerprint: int


def _fingerprint(context: Context, inputs: Inputs) -> Outputs:
    return [PooledTimes((yield from context.ask(Fingerprint())))]


def _curves(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from survival(context, inputs[Profile], inputs[PooledTimes].fingerprint))]


def _time_unit(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from time_unit_section(context.without_view()))]


#: It runs beside the profile, which spares the search for a grid an exchange.
FINGERPRINT = Step(_fingerprint, lambda study: study.survival, gives=(PooledTimes,))
CURVES = Step(
    _curves, lambda study: study.survival, needs=(Profile, PooledTimes), gives=(StudyResult,)
)
TIME_UNIT = Step(_time_unit, has_times, needs=(Profile,))
