"""What the rest of the worker asks of a site's data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.formulas.dictionary import Need

Keys = NDArray[np.uint64]


class NotReadyError(FedlogitError):
    """The data are being written. Ask again in a moment."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, incomplete ones included. The arrays may be read-only."""

    #: By the study's name for the column, coded as `Need` describes.
    columns: dict[str, Floats]
    #: Where the batch's i-th row is, such as "a.csv, row 17". For use at the site only.
    locate: Callable[[int], str]
    #: Takes a warning, which stays at the site.
    warn: Callable[[str], None] = lambda text: None
    #: Likewise, with a number of rows to be added up. The text follows "12 rows were".
    count: Callable[[str, int], None] = lambda text, rows: None


class Source(Protocol):
    def parts(self) -> dict[str, str]:
        """Each part (a file, a frame, a query) with a stamp that changes when its content may have.

        Cheap enough to call every half second. Raises NotReadyError or DataError.
        """

    def read(self, part: str, needs: Sequence[Need]) -> Iterator[Batch]:
        """Raises DataError, or NotReadyError if the part changed while it was read."""

    def keys(self, part: str) -> Keys:
        """A hash of all the columns of each row of the last `read`, in its order.

        A row keeps its hash from one version of the data to the next. Ask after reading the part
        to its end; raises NotReadyError if it has changed since. For use at the site only.
        """

    def labels(self) -> dict[str, Mapping[str, str]]:
        """By variable, the value labels of the codes that were last read as they stand."""

    def ids(self, part: str) -> Keys | None:
        """Likewise a hash of each row's id, or None if the settings name no id column."""
