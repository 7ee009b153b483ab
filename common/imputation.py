"""What the coordinator tells the sites about making the completed data sets."""

from itertools import accumulate, pairwise

from pydantic import Field

from fedlogit.common.limits import MAX_REPLICATES
from fedlogit.common.schema import Floats, Record
from fedlogit.common.stats.basis import Basis


class Step(Record):
    """A link of the chain as it was fitted."""

    #: The link's predictors, without those that proved to be aliased.
    predictors: list[int]
    binary: bool


class Imputation(Record):
    order: list[int]
    #: Of all the columns in `extension_columns`.
    basis: Basis
    steps: list[Step]
    replicates: int = Field(ge=1, le=MAX_REPLICATES)
    #: The share of patients whose synthetic outcomes are drawn one from each S-quantile.
    stratified: float = Field(ge=0, le=1)

    def split(self, draws: Floats) -> list[Floats]:
        """A row of `draws` has, for each step, its coefficients and then its residual SD."""
        ends = accumulate((len(step.predictors) + 1 for step in self.steps), initial=0)
        return [draws[:, start:end] for start, end in pairwise(ends)]
