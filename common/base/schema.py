"""The base of everything that is validated on its way in."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PlainValidator

Floats = NDArray[np.float64]


def _finite(value: object) -> Floats:
    if not isinstance(value, np.ndarray) or value.dtype != np.float64:
        raise ValueError("expected an array of numbers")
    if not np.isfinite(value).all():
        raise ValueError("expected finite numbers")
    return value


#: An array as a field of a Record.
Array = Annotated[Floats, PlainValidator(_finite)]


class Record(BaseModel):
    """Immutable, and intolerant of unknown keys: a mistyped setting must not pass unseen."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )


def added(default: Any, **constraints: Any) -> Any:
    """A field that version 0.1.0 lacks, and would refuse. It is left out until it is used."""
    return Field(default, exclude_if=lambda value: value == default, **constraints)
