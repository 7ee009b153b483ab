"""A sign of life. It is never stored or sent again, so it has no place among the messages."""

from typing import Annotated

from pydantic import ConfigDict, Field, ValidationError

from fedlogit.common.base.schema import Record
from fedlogit.common.errors import MessageError
from fedlogit.common.wire.packing import unpack

#: What its envelope has in place of a study's run.
PULSE = "pulse"


class Pulse(Record):
    #: Parties of every later version must be able to read it, whatever it has gained.
    model_config = ConfigDict(extra="ignore")

    #: Names the sender's process. The envelope's number counts that process's pulses.
    began: int
    #: The coordinator wants one in return at once.
    query: bool = False
    #: The sender does no work until its settings are mended.
    paused: bool = False
    #: Message numbers that the recipient has used, by which it can tell that it was restored.
    seen: tuple[Annotated[int, Field(ge=0, lt=2**63)], ...] = ()
    #: The fingerprint of the sender's roster.
    roster: str = ""
    #: From a site whose roster differs: its charter, which the coordinator may have forgotten.
    #: From the coordinator: its own, when it is new and after a Hello.
    charter: str = ""


def decode_pulse(payload: bytes) -> Pulse:
    try:
        return Pulse.model_validate(unpack(payload))
    except ValidationError:
        raise MessageError("not a sign of life") from None
