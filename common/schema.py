"""The base of everything that is validated on its way in."""

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Floats = NDArray[np.float64]


class Record(BaseModel):
    """Immutable, and intolerant of unknown keys: a mistyped setting must not pass unseen."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )
