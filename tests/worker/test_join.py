"""Joining the pieces of a site's rows."""

import numpy as np
import pytest

from fedlogit.common.wire.packing import pack, unpack
from fedlogit.worker.sums.rows import Rows, join


@pytest.mark.parametrize("n", [10, 90_000])
def test_pieces_of_any_size_join_in_order_and_can_be_stored(n):
    x = np.arange(51.0 * n).reshape(51, n)
    whole = Rows(x, x[0])
    pieces = [whole.take(at) for at in (slice(3), slice(3, 3), slice(3, n))]
    rows = join(pieces)
    assert not pieces
    assert np.array_equal(rows.y, x[0])
    assert np.array_equal(unpack(pack(rows.stored()))["x"], x)
