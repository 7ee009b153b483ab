"""Which of a study's rows and columns a query is about.

The parts of a view are independent, and a site applies them in a fixed order: it completes the data
set, takes the submodel's columns, and then leaves out the fold. A study that imputes or has site
effects leaves out the fold first, so that its rows have no part in either. Weights are worked out
on the completed data set. A further part is a field here and a stage in `worker.engine.views`.
"""

from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.base.schema import Record
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.stats.piecewise import Baseline
from fedlogit.common.studies.imputation import Completion


class Fold(Record):
    """The fold that a fit leaves out."""

    number: int
    #: Which of the study's seeded assignments of rows to folds.
    assignment: int
    #: The smallest fold and cell over all sites. Each site holds them against its own policy.
    smallest: Pooled

    def arguments(self) -> dict[str, Any]:
        return {"fold": self.number, "deal": self.assignment, "smallest": self.smallest}

    @classmethod
    def take_from(cls, arguments: dict[str, Any]) -> "Fold":
        """The inverse of `arguments`. It removes the keys that it reads."""
        number, assignment, smallest = (
            arguments.pop(key, None) for key in ("fold", "deal", "smallest")
        )
        return cls(number=number, assignment=assignment, smallest=smallest)


class TreatmentAsOutcome(Record):
    """For the propensity model, which is logistic whatever the study's family."""

    #: The controls' value in the treatment's column of the design.
    control: Literal[0, 1]


class Weighting(TreatmentAsOutcome):
    """A propensity model, from which each site works out its own patients' weights."""

    #: On the standardised scale.
    beta: tuple[FiniteFloat, ...]
    #: At least this much weight is in each arm, over all sites. No patient may have much of it.
    totals: tuple[FiniteFloat, FiniteFloat] = (0, 0)


class View(Record):
    """With no part given, it is all the study's rows and design columns."""

    completed: Completion | None = None
    fold: Fold | None = None
    #: The model and rows of this subgroup variable, by its position, in place of the study's.
    subgroup: int | None = None
    #: For Table 1: the column of each class of rows, or -1 to leave it out, and whether each row
    #: counts as often as its weight says.
    classes: tuple[Annotated[int, Field(ge=-1, le=MAX_SITES)], ...] | None = None
    weighted: bool | None = None
    #: A submodel's columns, as positions in the study's design.
    columns: tuple[int, ...] | None = None
    #: For a Cox model: only the follow-up between these times, and a baseline that all sites share.
    period: tuple[float, float] | None = None
    baseline: Baseline | None = None
    treatment_as_outcome: TreatmentAsOutcome | None = None
    #: The rows then have `case_weights`.
    weighting: Weighting | None = None

    def then(self, other: "View") -> "View":
        """This view, with the parts that the other gives in place of its own."""
        return self.model_copy(update={name: part for name, part in other if part is not None})
