"""The checks of values and of labels in an EXPLORER study: counts that ride in a first upload.

Like the scores, they lie in bits after the point that are otherwise zero: those of the profile's
counts of zeros, ones and missing values. So an upload keeps its size, and a site of an earlier
release can join the same batch, though it is not compared.
"""

from collections.abc import Sequence
from fractions import Fraction

from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.ring import WIDE

# The squares of 16-bit fingerprints from every site fit in a word.
_BITS = 48
_WORDS = (WIDE.point - 1) // _BITS


def _places(study: Study) -> list[int]:
    columns, needs = len(study_design(study).names) + 1, len(study_needs(study))
    counts = [3 + 4 * j + k for j in range(columns) for k in (2, 3)]
    return [*counts, *range(3 + 4 * columns, 3 + 4 * columns + needs)]


def with_checks(change: Contribution, counts: Sequence[int], study: Study) -> Contribution:
    """Any that find no room are left out, which takes many levels that the formula does not use."""
    places, profile = _places(study), change.profile.copy()
    groups = (counts[at * _WORDS : (at + 1) * _WORDS] for at in range(len(places)))
    packed = (sum(word << _BITS * i for i, word in enumerate(group)) for group in groups)
    profile[places] += WIDE.encode_exact([Fraction(each, 2**WIDE.point) for each in packed])
    return Contribution(profile, change.factor)


def split_checks(change: Contribution, study: Study) -> tuple[Contribution, list[int]]:
    places, profile = _places(study), change.profile.copy()
    values = WIDE.decode_exact(profile[places])
    profile[places] = WIDE.encode_exact([value // 1 for value in values])
    packed = (int(value % 1 * 2**WIDE.point) for value in values)
    counts = [(each >> _BITS * i) % 2**_BITS for each in packed for i in range(_WORDS)]
    return Contribution(profile, change.factor), counts
