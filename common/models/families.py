"""The list of families. Each is the `FAMILY` of the module that has its name."""

from typing import Literal, get_args

FamilyName = Literal[
    "binomial",
    "gaussian",
    "poisson",
    "multinomial",
    "ordinal",
    "negative-binomial",
    "cox",
]
FAMILY_NAMES: tuple[FamilyName, ...] = get_args(FamilyName)
#: Those that version 0.2.0 has. Any other is a feature that a site must offer.
RELEASED = FAMILY_NAMES[:3]
