"""The imputation model of `impute`, which is a chain of regressions (Ibrahim et al. 1999).

Each incomplete variable is regressed on those before it. The last link is the study's own model,
so the imputations agree with it on curves, interactions and offsets.

Auxiliary variables are regressed on the predictors and the outcome. They thus tell of a missing
predictor, while the study's model stays that of the outcome given the predictors alone.
"""

from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal

import numpy as np
from pydantic import Field, FiniteFloat

from fedlogit.common.base.schema import Floats, Record, added
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.families import FamilyName
from fedlogit.common.stats.newton import Sums

#: After a regression's Sums: its rows, the sites' squared intercepts, and how many those are.
TALLIES = 3
#: A site answers these of each variable in the survey, before its levels or its moments.
SURVEYED = ("observed", "absent", "not 0 or 1", "not 1 or 2", "not whole")
#: Of each incomplete number, on the scale that it is imputed on, whether some site's values are so.
SHAPES = ("end abruptly", "negative", "not whole", "too few to match")
#: A site with fewer values of a variable than this cannot match, and draws normal numbers.
LEAST_DONORS = 10
#: The outcome's name among the coded columns. No column of the data can have it.
OUTCOME = ""
#: Beside the status of a time to an event: the Nelson-Aalen cumulative hazard at that time.
HAZARD = "`hazard"


class Coded(Record):
    """A predictor in the regressions: indicators of its levels, or one standardised number."""

    name: str
    incomplete: bool
    #: Of its levels. A number has none, unless it has only two values.
    shares: tuple[FiniteFloat, ...] = ()
    #: Of a number with two values, this is the lower one.
    centre: FiniteFloat = 0.0
    scale: FiniteFloat = Field(1.0, gt=0)
    #: Whether to round a drawn number before the formula compares it with a cut-off.
    rounded: bool = False
    #: Whether a gap takes a value that was observed at its site, in place of a normal number.
    matched: bool = added(False)
    auxiliary: bool = added(False)

    @property
    def width(self) -> int:
        return max(len(self.shares) - 1, 1)


@dataclass(frozen=True)
class Regression:
    """A category has one for each level after the first, among the rows not in an earlier one."""

    family: FamilyName
    #: It is on this many of the first coded columns or, for the outcome, parameters.
    width: int
    #: The coded column that it predicts. None for the outcome.
    target: int | None
    #: Of a chain's parameters: its coefficients, then the logarithms of its residual SD and of the
    #: SD of the sites' intercepts in those units.
    at: slice

    @property
    def size(self) -> int:
        return Sums.size(self.width) + TALLIES

    def split(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """From a row for each chain: the coefficients, the residual SD and the sites' SD."""
        own = parameters[:, self.at]
        return own[:, :-2], np.exp(own[:, -2]), np.exp(own[:, -1])


class Plan(Record):
    #: The complete ones, then the incomplete categories, then the incomplete numbers. Any
    #: auxiliary variables follow in the same order, after the outcome.
    variables: tuple[Coded, ...]

    @cached_property
    def starts(self) -> list[int]:
        """Each variable's first coded column, and last how many there are. Column 0 is all ones."""
        return list(accumulate((variable.width for variable in self.variables), initial=1))

    @property
    def incomplete(self) -> list[tuple[Coded, int]]:
        """The variables that are regressed, as an auxiliary one is even if it has no gaps."""
        placed = zip(self.variables, self.starts, strict=False)
        return [(v, at) for v, at in placed if v.incomplete or v.auxiliary]

    def with_outcome(self, mean: float, sd: float, *, timed: bool = False) -> "Plan":
        if not (auxiliary := [v for v in self.variables if v.auxiliary]):
            return self
        outcome = Coded(name=OUTCOME, incomplete=False, centre=mean, scale=sd or 1)
        # The cumulative hazards add up to the events, and so have the same mean as the status.
        outcomes = [outcome, *[outcome.model_copy(update={"name": HAZARD})] * timed]
        return Plan(variables=(*self.variables[: -len(auxiliary)], *outcomes, *auxiliary))

    def matching(self, names: Set[str]) -> "Plan":
        changed = (v.model_copy(update={"matched": v.name in names}) for v in self.variables)
        return Plan(variables=tuple(changed))

    def regressions(self, design: Design) -> list[Regression]:
        links: list[tuple[FamilyName, int, int | None]] = [
            ("binomial" if variable.shares else "gaussian", start, start + level)
            for variable, start in self.incomplete
            for level in range(variable.width)
        ]
        links.append((design.family.name, len(design.parameters), None))
        ends = accumulate(width + 2 for _, width, _ in links)
        return [
            Regression(*link, slice(end - link[1] - 2, end))
            for link, end in zip(links, ends, strict=True)
        ]


class Completion(Record):
    """Which completed data set a query is about. It is a part of the query's `View`."""

    #: "rough" is filled at random by the `plan`, for the profile. "imputed" and "evaluated" are
    #: data set `number`, for a fit and for the evaluation. "complete" is the complete rows.
    #: "held out" has each row as it was imputed, without its outcome, while its fold was left out.
    kind: Literal["rough", "imputed", "evaluated", "complete", "held out"]
    number: int = Field(0, ge=0)
    plan: Plan | None = None
