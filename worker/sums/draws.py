"""The key of a site's random draws: repeatable from the seed, yet unknown without its rows."""

import hashlib

import numpy as np

from fedlogit.common.wire.packing import pack
from fedlogit.worker.sums.rows import Rows


def rows_key(rows: Rows, settings: object) -> bytes:
    digest = hashlib.sha256(pack(settings))
    for name in sorted(rows.variables):
        digest.update(np.ascontiguousarray(rows.variables[name], "<f8").tobytes())
    return digest.digest()
