"""The parts of a Cox model's result that give absolute risks."""

from typing import Self

from pydantic import Field, FiniteFloat, PositiveFloat, model_validator

from fedlogit.common.base.schema import Record


class StratumBaseline(Record):
    """A hazard that is constant within each interval, and zero between them."""

    #: Of the columns in strata().
    levels: tuple[str, ...] = ()
    starts: tuple[FiniteFloat, ...]
    #: The last is None if its interval runs to the end of follow-up.
    stops: tuple[FiniteFloat | None, ...]
    #: For each unit of time, of a patient whose linear predictor is the baseline's `reference`.
    hazards: tuple[PositiveFloat, ...]
    #: The latest time at which enough patients were at risk to predict.
    until: FiniteFloat
    #: For intervals around a prediction. By interval: its events, and the mean of each column of
    #: the model among those at risk, weighted by their hazards.
    events: tuple[PositiveFloat, ...] = ()
    means: tuple[tuple[FiniteFloat, ...], ...] = ()

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        lengths = {
            len(each) for each in (self.stops, self.hazards, self.events, self.means) if each
        }
        if lengths - {len(self.starts)} or len(self.events) != len(self.means):
            raise ValueError("each list must have one entry for each interval")
        return self


class BaselineHazard(Record):
    """One baseline for all sites, on a grid of times."""

    reference: FiniteFloat = 0.0
    strata: tuple[StratumBaseline, ...] = Field(min_length=1)

    def without_errors(self) -> Self:
        bare = (each.model_copy(update={"events": (), "means": ()}) for each in self.strata)
        return self.model_copy(update={"strata": tuple(bare)})


class ObservedAndExpected(Record):
    """The events up to a time, against the sum of the cumulative hazards that a model predicts."""

    time: float
    observed: float
    expected: float
    observed_over_expected: float
    conf_low: float
    conf_high: float
