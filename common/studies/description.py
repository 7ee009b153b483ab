"""Table 1: which variables it has, and its figures. None stands for a hidden figure."""

from dataclasses import replace

from fedlogit.common.base.schema import Record, added
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study


class LevelCount(Record):
    level: str
    n: int | None


class Summary(Record):
    """Categories have only `levels`. A column of zeros and ones has those too."""

    name: str
    missing: int | None
    numeric: bool
    mean: float | None = None
    sd: float | None = None
    median: float | None = None
    q1: float | None = None
    q3: float | None = None
    levels: list[LevelCount] = []
    #: With differential privacy, the standard deviation of the noise in the mean.
    noise: float | None = added(None)


class Group(Record):
    n: int
    variables: list[Summary]


class Description(Group):
    #: The class without the event comes first.
    by_outcome: dict[str, Group] = {}
    #: Absolute, between the two classes, by each variable's name.
    standardised_differences: dict[str, float | None] = {}
    #: Counts from 1 to under this are hidden, with any that would give them away.
    hidden_below: int = 1


def has_classes(study: Study) -> bool:
    """A time to an event counts as its status. No time is summarised."""
    family = get_family(study.family)
    return study.describe and (family.binary or family.several_columns)


def summarised(study: Study) -> list[Factor]:
    """The variables of Table 1, or those whose quantiles place a spline's knots."""
    formula = study.parsed
    if not study.describe:
        return [factor.inner[0] for factor in formula.unplaced]
    found: dict[Factor, Factor] = {}
    for factor in (*([] if has_classes(study) else [formula.outcome]), *formula.factors):
        own = factor.inner[0] if factor.kind == "rcs" else factor
        found.setdefault(replace(own, kind="column", order=()), own)
    return list(found.values())
