"""What in a plan could single out a patient, in words for the person who approves it."""

import re
from collections import Counter, defaultdict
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
_FEWEST_DATES = 10
#: The ranges in which programs store the dates of recent decades, and whether as whole numbers.
_DATE_RANGES = (
    (19000101, 21001231, True, "its values read as year, month and day"),
    (10_000, 55_000, True, "its values are like the day numbers in which programs store dates"),
    (6e8, 2.2e9, False, "its values are like the seconds in which programs store times"),
)


def without_advice(concern: str) -> str:
    """A concern says what was found, and after a colon how the analyst can avoid it."""
    found = re.match(r"(?:`[^`]*`|[^:]|:(?! ))*", concern)
    fact = found[0] if found else concern
    return f"{fact[:1].upper()}{fact[1:]}."


def of_text(study: Study) -> Iterator[str]:
    """The risks that need no data."""
    yield from (f"{without_advice(each.text)} {NOT_PLAIN}" for each in shape_concerns(study))
    if study.share_predictions:
        yield PREDICTIONS


def why_a_date(name: str, values: Floats) -> str | None:
    distinct = np.unique(values[np.isfinite(values)])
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


def patients(count: int) -> str:
    return f"{count:,} patient{'s' * (count != 1)}"


class SetSizes:
    """Counts, batch by batch, the patients whom an analysis's conditions and cut-offs set apart."""

    def __init__(self, study: Study) -> None:
        self._study = study
        #: By the start of a sentence and the number of a group.
        self._counts: Counter[tuple[str, int]] = Counter()
        singles = [(factor,) for factor in all_factors(study) if _cuts(factor)]
        products = [
            term.factors
            for term in study.parsed.terms
            if len(term.factors) > 1 and all(map(_cuts, term.factors))
        ]
        self._groupings = [*singles, *products]

    def add(self, columns: Mapping[str, Floats], chosen: Chosen) -> None:
        left = len(chosen.kept)
        for condition, leaving in zip(self._study.conditions, chosen.leaving, strict=False):
            left -= (gone := int(leaving.sum()))
            name = quoted(condition.name)
            self._counts[f"The condition {name} leaves out only", 0] += gone
            self._counts[f"The condition {name} keeps only", 0] += left
        for factors in self._groupings:
            known = chosen.kept.copy()
            for name in (name for factor in factors for name in factor.variables):
                known &= ~np.isnan(columns[name])
            groups = np.zeros(int(known.sum()), np.int64)
            for factor in factors:
                groups = groups * 1000 + self._groups(factor, columns, known)
            said = f"The cut-off in {quoted(':'.join(f.name for f in factors))} sets apart only"
            for group, count in zip(*np.unique(groups, return_counts=True), strict=True):
                self._counts[said, int(group)] += int(count)

    def risks(self, few: int) -> Iterator[str]:
        smallest: dict[str, int] = {}
        for (said, _), count in self._counts.items():
            if 0 < count < smallest.get(said, few):
                smallest[said] = count
        yield from (f"{said} {patients(count)} here. {FEW}" for said, count in smallest.items())

    def _groups(
        self, factor: Factor, columns: Mapping[str, Floats], rows: NDArray[np.bool_]
    ) -> NDArray[np.int64]:
        shape = shape_of(factor)
        if shape and shape.curve:
            return _between(columns[shape.variable][rows], shape.cuts)
        values = factor.bound(self._study.variables).evaluate(lambda name: columns[name][rows])
        return np.asarray(values, np.int64)


class CloseCuts:
    """Finds two analyses that cut one column at nearly the same place, such as 60 and 60.01."""

    def __init__(self, studies: Mapping[str, Study]) -> None:
        self._users: dict[str, dict[Cut, set[str]]] = defaultdict(lambda: defaultdict(set))
        for name, study in studies.items():
            shapes = [shape_of(factor) for factor in all_factors(study) if factor.kind != "rcs"]
            shapes += (shape for each in study.conditions for shape in shapes_of_condition(each))
            for shape in filter(None, shapes):
                for cut in shape.cuts:
                    self._users[shape.variable][cut].add(name)

    def count(self, column: str, values: Floats) -> Counter[int]:
        """The patients between each cut and the next."""
        if len(cuts := self._users.get(column, {})) < 2:
            return Counter()
        groups = _between(values[~np.isnan(values)], list(cuts))
        return Counter(dict(enumerate(np.bincount(groups).tolist())))

    def risks(self, column: str, counts: Counter[int], few: int) -> Iterator[tuple[str, set[str]]]:
        users = self._users.get(column, {})
        for place, (low, high) in enumerate(pairwise(sorted(users)), 1):
            if 0 < counts[place] < few and users[low] != users[high]:
                text = (
                    f"Two analyses cut {quoted(column)} at {low.value:g} and at {high.value:g}, "
                    f"and differ there by only {patients(counts[place])} here. {FEW}"
                )
                yield text, users[low] | users[high]


def _cuts(factor: Factor) -> bool:
    """Whether the analyst's own numbers divide the patients into groups."""
    if factor.kind == "cbind" or np.isnan in factor.steps or isinstance(factor.knots, int):
        return False
    shape = shape_of(factor)
    return factor.is_binary or factor.kind == "groups" or bool(shape and shape.curve and shape.cuts)


def _between(values: Floats, cuts: Sequence[Cut]) -> NDArray[np.int64]:
    """The number of cuts below each value."""
    edges = sorted(np.nextafter(cut.value, np.inf) if cut.closed else cut.value for cut in cuts)
    return np.searchsorted(edges, values, side="right").astype(np.int64)
