"""Families with one linear predictor, a canonical link and no other parameter.

Site effects, calibration and the test of heterogeneity need no more of a family than `terms`, and
work with any of these. A site also has a faster way to their sums, in `worker.sums.likelihood`.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import Family, Fitted, Outcome, Sample
from fedlogit.common.stats.newton import Sums


class Glm(Family):
    #: The outcomes that the mean can come close to, but not reach.
    ends: ClassVar[tuple[float, ...]] = ()
    #: The longest step that an intercept may take unchecked.
    longest_step: ClassVar[float] = 2.0
    #: A site whose total residual has less variance than this is too small to be called odd.
    damping: ClassVar[float] = 2.0

    @abstractmethod
    def terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Three new arrays: each row's deviance, y - mu, and the variance at mu."""

    @abstractmethod
    def link(self, mean: float) -> float: ...

    def spread(self, fit: Fitted) -> float:
        """How much more the residuals vary than the information says."""
        return self.dispersion(fit)[0]

    def _terms(self, sample: Sample, beta: Floats) -> tuple[Floats, Floats, Floats]:
        return self.terms(beta @ sample.z + sample.offset, sample.y)

    def sums(self, sample: Sample, beta: Floats) -> Sums:
        deviance, residual, variance = (sample.weights * t for t in self._terms(sample, beta))
        return Sums(float(deviance.sum()), sample.z @ residual, (sample.z * variance) @ sample.z.T)

    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        return np.asarray(sample.z * self._terms(sample, beta)[1])

    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        return self._terms(sample, beta)[0]

    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        yield beta @ x + offset, x


def as_glm(family: Family) -> Glm:
    """For the options that every other family refuses."""
    if not isinstance(family, Glm):
        raise InputError(f"that analysis does not go with the family {family.name}")
    return family


def as_event(outcome: Outcome) -> Mapping[str, Literal["binary"]]:
    """The coding of a column that is read as 1 for the event and 0 otherwise."""
    if len(outcome.levels) > 2 and not outcome.has_event:
        raise InputError(
            f"the outcome {quoted(outcome.name)} must have two levels, or an `event` to set "
            "against all the others"
        )
    return {outcome.name: "binary"}
