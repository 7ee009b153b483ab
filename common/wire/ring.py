"""Fixed-point vectors modulo a power of two, in which sums are exact and pads cancel.

An element is an int64 array with a row for each value and a column for each 32-bit limb, the
least significant first. Elements add and subtract as plain arrays; carries wait until `dump`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, MessageError

Element = NDArray[np.int64]

# A sign bit, and room for MAX_SITES values to add up without wrapping.
_HEADROOM_BITS = 9
_PAD_BYTES = 2**17
_FROM_ZERO = modes.CTR(bytes(16))


@dataclass(frozen=True)
class Ring:
    bits: int
    #: It holds whole numbers only. Otherwise half of the bits lie after the binary point.
    whole: bool = False

    @property
    def point(self) -> int:
        return 0 if self.whole else self.bits // 2

    @property
    def width(self) -> int:
        """Bytes for each value."""
        return self.bits // 8

    @property
    def limit(self) -> float:
        return float(2 ** (self.bits - self.point - _HEADROOM_BITS))

    def zeros(self, size: int) -> Element:
        return np.zeros((size, self.bits // 32), np.int64)

    def encode(self, values: Floats) -> Element:
        magnitude = np.abs(values)
        if not (magnitude < self.limit).all():  # NaN fails this too
            raise self._overflow()
        rest = np.rint(np.ldexp(magnitude, self.point))
        element = self.zeros(len(values))
        for limb in reversed(range(element.shape[1])):
            # Scaling by powers of two and taking off leading bits are exact in floating point.
            digit = np.floor(rest * 2.0 ** (-32 * limb))
            rest -= digit * 2.0 ** (32 * limb)
            element[:, limb] = np.copysign(digit, values)
        return element

    def encode_exact(self, values: Sequence[Fraction | int]) -> Element:
        point = self.point
        # To the nearest last bit, in integers, which are far quicker than fractions.
        fixed = [((v.numerator << point) + v.denominator // 2) // v.denominator for v in values]
        if any(abs(word).bit_length() > self.bits - _HEADROOM_BITS for word in fixed):
            raise self._overflow()
        words = (word.to_bytes(self.width, "little", signed=True) for word in fixed)
        return self.load(b"".join(words), len(values))

    def decode(self, element: Element) -> Floats:
        """The nearest double to each value."""
        return np.ldexp(np.array(self._integers(element), np.float64), -self.point)

    def decode_exact(self, element: Element) -> list[Fraction]:
        return [Fraction(value, 1 << self.point) for value in self._integers(element)]

    def dump(self, element: Element) -> bytes:
        limbs = np.empty(element.shape, "<u4")
        carry = np.zeros(len(element), np.int64)
        for limb in range(element.shape[1]):
            carry += element[:, limb]
            limbs[:, limb] = carry & 0xFFFFFFFF
            carry >>= 32
        return limbs.tobytes()

    def load(self, data: bytes, size: int) -> Element:
        if len(data) != size * self.width:
            raise MessageError("a masked vector has the wrong length")
        return self._limbs(data).astype(np.int64)

    def pad(self, key: bytes, size: int) -> NDArray[np.uint32]:
        """Uniform values from a key that serves for this one pad."""
        stream = Cipher(algorithms.AES(key), _FROM_ZERO).encryptor()
        return self._limbs(stream.update(bytes(size * self.width)))

    def total_pad(self, keys: Sequence[bytes], size: int) -> Element:
        """The sum of these keys' pads. Short ones are quicker to add up many at a time."""
        total, count = self.zeros(size), max(_PAD_BYTES // (size * self.width), 1)
        for start in range(0, len(keys), count):
            pads = [self.pad(key, size) for key in keys[start : start + count]]
            total += np.sum(pads, axis=0, dtype=np.int64) if count > 1 else pads[0]
        return total

    def _limbs(self, data: bytes) -> NDArray[np.uint32]:
        return np.frombuffer(data, "<u4").reshape(-1, self.bits // 32)

    def _integers(self, element: Element) -> list[int]:
        words = np.frombuffer(self.dump(element), f"V{self.width}").tolist()
        return [int.from_bytes(word, "little", signed=True) for word in words]

    def _overflow(self) -> FitError:
        return FitError(
            f"a sum is not finite or exceeds {self.limit:.0e}, so it cannot be masked; "
            "rescale the largest variable"
        )


#: For sums over standardised columns.
STANDARD = Ring(256)
COUNTS = Ring(64, whole=True)
#: For standardised sums whose terms are bounded. It halves a message.
SHORT = Ring(128)
#: For the profile, whose squares of raw values have any scale.
WIDE = Ring(1024)
