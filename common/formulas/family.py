"""The outcome's distribution."""

from typing import Literal

Family = Literal["binomial", "gaussian"]
