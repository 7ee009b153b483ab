"""The mark of the analyst who asks for a study. common/wire/authorship.py makes and checks it."""

from pydantic import ConfigDict, Field

from fedlogit.common.base.schema import Record


class Signature(Record):
    model_config = ConfigDict(ser_json_bytes="hex")

    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    #: The study as it was signed. Those that the coordinator derives from it keep this.
    study: bytes = Field(repr=False)
    value: bytes = Field(repr=False)


def evaluation_name(name: str) -> str:
    """Of the study that evaluates an EXPLORER study's current model."""
    return f"{name[:89]}.evaluation"
