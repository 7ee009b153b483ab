"""Which status is the event, for Table 1. A model's study learns that from its profile."""

from fedlogit.common.errors import InputError
from fedlogit.common.formulas.survival import unknown_status
from fedlogit.common.queries.cox import StatusCodes, is_timed
from fedlogit.common.stats.basis import Basis
from fedlogit.coordinator.engine.routine import Context, Routine


def settle_status(context: Context) -> Routine[None]:
    outcome = context.study.parsed.outcome
    if not is_timed(context.study) or outcome.is_binary:
        return
    zero, two, other = yield from context.ask(StatusCodes())
    if other or (zero and two):
        raise InputError(unknown_status(outcome))
    if two:
        context.state.basis = Basis.identity(1).model_copy(update={"event": 2})
