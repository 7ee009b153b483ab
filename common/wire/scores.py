"""How an EXPLORER model predicted some new patients: sums that ride in an upload.

They lie in the bits after the point of the upload's count of rows, which are otherwise zero. So an
upload keeps its size, and a site of version 0.1.0 can still join the same batches.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.ring import STANDARD, WIDE

#: The feature that every site must offer before any is asked for scores.
SCORES = "calibration over time"

_BITS, _POINT = 96, 32
_LAST_BIT = Fraction(1, 2 ** (WIDE.bits // 2))


class Scores(NamedTuple):
    patients: float = 0
    observed: float = 0
    expected: float = 0
    #: Of the number of events, if the model is right: the sum of p (1 - p).
    variance: float = 0
    #: The posterior SD of `expected`. Sites' errors go together, so SDs add and not variances.
    model_sd: float = 0

    def plus(self, other: "Scores") -> "Scores":
        return Scores(*(a + b for a, b in zip(self, other, strict=True)))


class SlopeScores(NamedTuple):
    """For the calibration slope. They travel among the further sums of `live_sums`.

    Each patient's lever is half the distance of the predicted log odds from their mean in the
    batch, held within 1 of zero.
    """

    #: The sum of lever (y - p), and its variance if the model is right.
    excess: float = 0
    variance: float = 0
    #: The posterior SD of `excess`.
    model_sd: float = 0

    def plus(self, other: "SlopeScores") -> "SlopeScores":
        return SlopeScores(*(a + b for a, b in zip(self, other, strict=True)))


#: The log odds that make a lever of 1.
LEVER = 2.0


def with_slope_scores(change: Contribution, scores: SlopeScores) -> Contribution:
    return change.split(len(scores))[0].extended(STANDARD.encode(np.array(scores, float)))


def split_slope_scores(change: Contribution) -> tuple[Contribution, SlopeScores]:
    scores = STANDARD.decode(change.split(len(SlopeScores._fields))[1])
    return with_slope_scores(change, SlopeScores()), SlopeScores(*scores.tolist())


def with_scores(change: Contribution, scores: Scores) -> Contribution:
    packed = sum(round(value * 2**_POINT) << _BITS * i for i, value in enumerate(scores))
    profile = change.profile.copy()
    profile[:1] += WIDE.encode_exact([packed * _LAST_BIT])
    return Contribution(profile, change.factor)


def split_scores(change: Contribution) -> tuple[Contribution, Scores]:
    (rows,) = WIDE.decode_exact(change.profile[:1])
    packed, values = int((rows - round(rows)) / _LAST_BIT), []
    for _ in Scores._fields:
        packed, word = divmod(packed + 2 ** (_BITS - 1), 2**_BITS)
        values.append((word - 2 ** (_BITS - 1)) / 2**_POINT)
    profile = change.profile.copy()
    profile[:1] = WIDE.encode_exact([round(rows)])
    return Contribution(profile, change.factor), Scores(*values)
