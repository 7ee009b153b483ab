"""Table 1: which variables it has, and its figures. None stands for a hidden figure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fedlogit.common.base.schema import Record, added
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import grouping_rules, levels_of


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
    #: In the overall column: why some of the variable's figures, in any column, are hidden.
    hidden: str = added("")


class Group(Record):
    n: int
    variables: list[Summary]


class Description(Group):
    #: The class without the event comes first.
    by_outcome: dict[str, Group] = {}
    #: What the table is split by in place of the outcome, and the columns of that.
    by: str | None = added(None)
    by_group: dict[str, Group] = added({})
    #: The column of frequency weights. Each count is then a total weight.
    weights: str | None = added(None)
    p_values: dict[str, float | None] = added({})
    #: Absolute, and the largest between any two columns, by each variable's name.
    standardised_differences: dict[str, float | None] = {}
    #: Counts from 1 to under this are hidden, with any that would give them away.
    hidden_below: int = 1


def has_classes(study: Study) -> bool:
    """A time to an event counts as its status. No time is summarised."""
    family = get_family(study.family)
    return study.describe and not study.by and (family.binary or family.several_columns)


def class_count(study: Study, sites: Sequence[str]) -> int:
    """The classes that rows can be in. One more follows, for the rows that are in none."""
    if factor := study.by_factor:
        return len(levels_of(factor, study))
    return len(sites) if study.by else 2


def table_rules(study: Study) -> Iterator[tuple[object, str]]:
    """Each rule with whether it is broken."""
    for key in "by", "p_values":
        yield getattr(study, key) and not study.describe, f"{key} needs describe"
    yield (
        study.p_values and not (study.by or has_classes(study)),
        "p_values needs columns to compare: give by, or a binary outcome",
    )
    if factor := study.by_factor:
        yield from grouping_rules(factor, study, "by")


def summarised(study: Study) -> list[Factor]:
    """The variables of Table 1, or those whose quantiles place a spline's knots."""
    formula = study.parsed
    if not study.describe:
        return [factor.inner[0] for factor in formula.unplaced]
    found: dict[Factor, Factor] = {}
    listed = not (has_classes(study) or formula.outcome.kind == "Surv")
    for factor in (*[formula.outcome] * listed, *formula.factors):
        own = factor.inner[0] if factor.kind == "rcs" else factor
        found.setdefault(replace(own, kind="column", order=()), own)
    if by := study.by_factor:
        found.pop(replace(by, kind="column", order=()), None)
    return list(found.values())
