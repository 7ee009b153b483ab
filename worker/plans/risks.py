"""What in a plan could single out a patient, in words for the person who approves it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.plain import all_factors, shape_concerns
from fedlogit.common.disclosure.shapes import Cut, shape_of, shapes_of_condition
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.row_choice import Chosen
from fedlogit.common.studies.study import Study

NOT_PLAIN = (
    "Unusual arithmetic can give one patient so much weight that a total shows their values, "
    "and the software cannot tell whether this does."
)
PICKS_OUT = "Whoever knows a patient's {} could pick them out, and learn their other values."
FEW = "A total over so few patients, or the difference of two totals, can show their values."
PREDICTIONS = (
    "Each patient's predicted risk goes to the other sites. Someone who knows the model may work "
    "out a patient's values from it."
)

_DATE_WORD = re.compile(r"(?:^|[^a-z])(?:(?:birth)?date|dob|dod|birthday|datum|fecha)(?:$|[^a-z])")
_FEWEST_DATES, _MOST_DATES = 10, 5000
#: The ranges in which programs store the dates of recent decades, and whether as whole numbers.
_DATE_RANGES = (
    (19000101, 21001231, True, "its values read as year, month and day"),
    (10_000, 55_000, True, "its values are like the day numbers in which programs store dates"),
    (6e8, 2.2e9, False, "its values are like the seconds in which programs store times"),
)


def without_advice(concern: str) -> str:
    """A concern says what was found, and after a colon how the analyst can avoid it."""
    found = re.match(r"(?:`[^`]*`|[^:]|:(?! ))*", concern)
    fact = (found[0] if found else concern).rstrip(".")
    return f"{fact[:1].upper()}{fact[1:]}."


def of_text(study: Study) -> Iterator[str]:
    """The risks that need no data."""
    yield from (f"{without_advice(each.text)} {NOT_PLAIN}" for each in shape_concerns(study))
    if study.share_predictions:
        yield PREDICTIONS


def why_a_date(name: str, values: Floats) -> str | None:
    distinct = np.unique(values[np.isfinite(values)][:_MOST_DATES])
    if len(distinct) < _FEWEST_DATES:
        return None
    whole = not (distinct % 1).any()
    for low, high, must_be_whole, why in _DATE_RANGES:
        if low <= distinct[0] and distinct[-1] <= high and (whole or not must_be_whole):
            return why
    if not whole and distinct[0] >= 1900 and distinct[-1] <= 2100:
        return "its values are like years with fractions"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return "its name says so" if _DATE_WORD.search(words) else None


def small_sets(
    study: Study, columns: Mapping[str, Floats], chosen: Chosen, few: int
) -> Iterator[str]:
    """Where an analysis's conditions and cut-offs set apart some patients, but fewer than `few`."""
    sizes: dict[str, list[int]] = {}
    left = len(chosen.kept)
    for condition, leaving in zip(study.conditions, chosen.leaving, strict=False):
        left -= (gone := int(leaving.sum()))
        sizes[f"The condition {quoted(condition.name)} leaves out"] = [gone]
        sizes[f"The condition {quoted(condition.name)} keeps"] = [left] if gone else []
    if chosen.dropped and left >= few:  # A range or a missing-value code can do as much.
        sizes["Without those who lack a value, it keeps"] = [int(chosen.kept.sum())]
    products = (term.factors for term in study.parsed.terms if len(term.factors) > 1)
    alone = (*all_factors(study), *study.groupings)
    for factors in (*((factor,) for factor in alone), *products):
        if all(map(_cuts, factors)):
            name = quoted(":".join(factor.name for factor in factors))
            sizes[f"The cut-off in {name} sets apart"] = _group_sizes(
                study, factors, columns, chosen
            )
    for said, counts in sizes.items():
        if (least := min(filter(None, counts), default=few)) < few:
            yield f"{said} only {_patients(least)} here. {FEW}"


def cut_offs(studies: Mapping[str, Study]) -> Mapping[str, Mapping[Cut, set[str]]]:
    """For any column, each place at which it is cut, and the analyses that cut it there."""
    found: dict[str, dict[Cut, set[str]]] = defaultdict(lambda: defaultdict(set))
    for name, study in studies.items():
        factors = (*all_factors(study), *study.groupings)
        shapes = [shape_of(factor) for factor in factors if factor.kind != "rcs"]
        shapes += (shape for each in study.conditions for shape in shapes_of_condition(each))
        for shape in filter(None, shapes):
            for cut in shape.cuts:
                found[shape.variable][cut].add(name)
    return found


def close_cuts(
    column: str, values: Floats, users: Mapping[Cut, set[str]], few: int
) -> Iterator[tuple[str, set[str]]]:
    """Two analyses that cut one column at nearly the same place, such as 60 and 60.01."""
    if len(users) < 2:
        return
    counts = np.bincount(_between(values[~np.isnan(values)], list(users)), minlength=len(users))
    for count, (low, high) in zip(counts[1:].tolist(), pairwise(sorted(users)), strict=False):
        if 0 < count < few and users[low] != users[high]:
            text = (
                f"Two analyses cut {quoted(column)} at {low.value:g} and at {high.value:g}, "
                f"and differ there by only {_patients(count)} here. {FEW}"
            )
            yield text, users[low] | users[high]


def _patients(count: int) -> str:
    return f"{count:,} patient{'s' * (count != 1)}"


def _group_sizes(
    study: Study, factors: Sequence[Factor], columns: Mapping[str, Floats], chosen: Chosen
) -> list[int]:
    known = chosen.kept.copy()
    for name in (name for factor in factors for name in factor.variables):
        known &= ~np.isnan(columns[name])
    groups = np.zeros(int(known.sum()), np.int64)
    for factor in factors:
        if (shape := shape_of(factor)) and shape.curve:
            own = _between(columns[shape.variable][known], shape.cuts)
        else:
            values = factor.bound(study.variables).evaluate(lambda name: columns[name][known])
            own = np.asarray(values, np.int64)
        groups = groups * (own.max(initial=0) + 1) + own
    return list(map(int, np.unique(groups, return_counts=True)[1]))


def _cuts(factor: Factor) -> bool:
    """Whether the analyst's own numbers divide the patients into groups."""
    unplaced = isinstance(factor.knots, int)
    if factor.kind in ("cbind", "Surv") or np.isnan in factor.steps or unplaced:
        return False
    shape = shape_of(factor)
    return factor.is_binary or factor.kind == "groups" or bool(shape and shape.curve and shape.cuts)


def _between(values: Floats, cuts: Sequence[Cut]) -> NDArray[np.int64]:
    """The number of cuts below each value."""
    edges = sorted(np.nextafter(cut.value, np.inf) if cut.closed else cut.value for cut in cuts)
    return np.searchsorted(edges, values, side="right").astype(np.int64)
