"""What the coordinator tells the sites about making the completed data sets."""

from itertools import accumulate

import numpy as np
from pydantic import Field

from fedlogit.common.base.limits import MAX_REPLICATES
from fedlogit.common.base.schema import Floats, Record
from fedlogit.common.stats.basis import Basis


class Chain(Record):
    """The imputation models: each marker given X, Y and the markers before it."""

    #: Positions among the marker factors.
    order: tuple[int, ...] = ()
    #: The models leave Y out, and their draws are weighted by the outcome model's likelihood.
    weighted: bool = False


class Step(Record):
    """A link of the chain as it was fitted."""

    #: The link's predictors, without those that proved to be aliased.
    predictors: list[int]
    binary: bool


class Imputation(Record):
    chain: Chain
    #: Of all the columns in `extension_columns`.
    basis: Basis
    steps: list[Step]
    replicates: int = Field(ge=1, le=MAX_REPLICATES)
    #: The share of patients whose synthetic outcomes are drawn one from each S-quantile.
    stratified: float = Field(ge=0, le=1)

    def split(self, draws: Floats) -> list[Floats]:
        """For each step, and then a weighted chain's outcome model: coefficients, residual SD."""
        ends = accumulate(len(step.predictors) + 1 for step in self.steps)
        return np.split(draws, list(ends), axis=1)
