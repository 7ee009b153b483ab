"""The data dictionary: what a study says about each column."""

from dataclasses import dataclass
from typing import Literal

from fedlogit.common.schema import Record


class Variable(Record):
    #: The first is the reference. Without levels a predictor is numeric.
    levels: tuple[str, ...] | None = None
    #: For a binary outcome, the value that counts as 1. Default: the second level, or else
    #: 1, yes or true.
    event: str | None = None
    #: Codes that mean "missing", beside blanks and the usual spellings of NA.
    missing: tuple[str, ...] = ()
    #: The lowest and highest allowed value.
    range: tuple[float, float] | None = None
    out_of_range: Literal["error", "missing"] = "error"


@dataclass(frozen=True)
class Need:
    """A column that a reader must deliver as float64, with NaN where it is missing.

    A categorical column holds its level's index, a binary one 0 or 1, a weight a whole number
    from 0, and a risk a number from 0 to 1.
    """

    name: str
    kind: Literal["numeric", "categorical", "binary", "weight", "risk"]
    variable: Variable
