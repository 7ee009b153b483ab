"""msgpack, with one extension type for numeric arrays. Used on the wire and in the store."""

import hashlib
import struct
from typing import Any

import msgpack
import numpy as np
from pydantic import BaseModel

from fedlogit.common.errors import MessageError

_DTYPES = {1: np.dtype("<f8"), 2: np.dtype("<i8")}


def _encode(value: object) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fi":
        code = 1 if value.dtype.kind == "f" else 2
        shape = struct.pack(f"<B{value.ndim}I", value.ndim, *value.shape)
        return msgpack.ExtType(code, shape + value.astype(_DTYPES[code], copy=False).tobytes())
    raise TypeError(f"cannot pack {type(value).__name__}")


def _decode(code: int, data: bytes) -> object:
    shape = struct.unpack_from(f"<{data[0]}I", data, 1)
    # The copy is aligned and writable.
    return np.frombuffer(data, _DTYPES[code], offset=1 + 4 * len(shape)).reshape(shape).copy()


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value, default=_encode)
    return packed


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, ext_hook=_decode)
    except (msgpack.UnpackException, ValueError, TypeError, LookupError, struct.error):
        raise MessageError("not valid msgpack") from None


def digest(value: object) -> bytes:
    return hashlib.sha256(pack(value)).digest()
