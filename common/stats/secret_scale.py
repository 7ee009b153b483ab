"""A secret, increasing map from the keys of the search to log odds.

In a guarded study the sites share it and the coordinator does not. So the search still puts the
predictions in order and finds their deciles, but nobody can aim a cut or tell where it fell. The
map is uneven at every scale, so that known predictions do not locate their neighbours either.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import KEY_LIMIT, Ints

# Each interval of keys has 16 parts, one for each byte of a block of AES.
_BITS = 4
# Added to a byte for a part's width, so that the widest is at most five times the narrowest.
_NARROWEST = 64


def secret_boundary(secret: bytes, keys: Ints, decimals: int) -> Floats:
    """In place of `grouping.boundary`."""
    shift, stretch = secret_uniforms(secret, "scale", 2)
    sizes = _spans(secret, 2 * np.abs(keys).clip(max=KEY_LIMIT - 1) + (keys < 0), 0)[0]
    eta = np.copysign(sizes, keys) * 2 ** (stretch - 0.5) / 10**decimals + shift - 0.5
    return np.where(np.abs(keys) < KEY_LIMIT, eta, np.copysign(np.inf, keys))


def secret_uniforms(secret: bytes, use: str, count: int) -> Floats:
    """Between 0 and 1. `use` has at most 8 letters."""
    label = int.from_bytes(use.encode().ljust(8))
    words = _blocks(secret, np.full(count, label), np.arange(count)).view("<u8")[:, 0]
    return np.asarray((words >> 11) / 2**53)


def _spans(secret: bytes, nodes: Ints, low_bits: int) -> tuple[Floats, Floats]:
    """Where each interval of 2 ** `low_bits` keys starts, and its width.

    A node is twice the interval's distance from zero, plus 1 on the negative side.
    """
    if 2**low_bits == KEY_LIMIT:
        return np.zeros(len(nodes)), np.full(len(nodes), float(KEY_LIMIT))
    parents, at = np.unique(2 * (nodes >> _BITS + 1) + nodes % 2, return_inverse=True)
    start, width = _spans(secret, parents, low_bits + _BITS)
    parts = _blocks(secret, np.full(len(parents), low_bits), parents) + np.int16(_NARROWEST)
    # The part next to zero keeps its size, or the map would drift far from the true scale.
    parts[parents < 2, 0] = parts[parents < 2, 1:].mean(axis=1)
    ends, place = parts.cumsum(axis=1, dtype=np.int16), (at << _BITS) + (nodes >> 1) % 2**_BITS
    unit, size = (width / ends[:, -1])[at], parts.take(place)
    return start[at] + unit * (ends.take(place) - size), unit * size


def _blocks(secret: bytes, kinds: Ints, numbers: Ints) -> NDArray[np.uint8]:
    """AES on single blocks is the keyed function."""
    plain = np.stack([kinds, numbers], axis=1).astype("<i8").tobytes()
    stream = Cipher(algorithms.AES(secret), modes.ECB()).encryptor().update(plain)
    return np.frombuffer(stream, np.uint8).reshape(-1, 16)
