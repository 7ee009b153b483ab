"""Which studies are plain, and so may run with nobody looking on."""

import re
from collections import Counter
from collections.abc import Iterator

from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.disclosure.shapes import Cut, Shape, shape_of, shapes_of_condition
from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.formulas.formula import Formula
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

_MAX_DEGREE = 3
_MAX_CUTS = 12
_MAX_MISSING_CODES = 8
_MOST_TOLD = 5
#: 0, a negative number, or one of the kind 9, 77, 998, 99.9.
_USUAL_CODE = re.compile(r"0+(\.0*)?|-.*|([6-9])\2*[6-9]?(\.[09]*)?|[^0-9]*")
_NUMBER = re.compile(r"[-+0-9.,eE ]+")
_SHAPES = (
    "write one column as itself, in other units, squared, cubed, as log(x + c) or sqrt(x + c) "
    "with c not negative, or in I(x > c), cut(), rcs(), pmin() or pmax(); or ask the sites to "
    "define it as a derived column"
)


def formulas(study: Study) -> list[Formula]:
    """The study's own, and that of any typed model."""
    model = study.validation or (study.extend.external if study.extend else None)
    return [study.parsed, *([model.parsed] if model else ())]


def all_factors(study: Study) -> list[Factor]:
    """A typed model's outcome is not read, so it is not among them."""
    found = (f for formula in formulas(study) for f in (*formula.factors, *formula.offsets))
    return list(dict.fromkeys([study.parsed.outcome, *found]))


def shape_concerns(study: Study) -> list[Concern]:
    """Why the study is not plain, and how to write it so. Empty if it is."""
    reasons = list(dict.fromkeys([*_of_factors(study), *_of_terms(study), *_of_codes(study)]))
    if len(reasons) > _MOST_TOLD:
        reasons[_MOST_TOLD:] = [f"and {len(reasons) - _MOST_TOLD} more of these kinds"]
    return [Concern(kind="shape", text=reason) for reason in reasons]


def _of_factors(study: Study) -> Iterator[str]:
    cuts: dict[str, set[Cut]] = {}
    for factor in all_factors(study):
        if (shape := shape_of(factor)) is None:
            yield f"{quoted(factor.name)} is not plain: {_SHAPES}"
        else:
            cuts.setdefault(fold(shape.variable), set()).update(shape.cuts)
    for condition in study.conditions:
        for shape in shapes_of_condition(condition):
            if shape is None:
                yield (
                    f"the condition {quoted(condition.name)} is not plain: compare a column as it "
                    "is with a constant, and join different columns only by `&`"
                )
            else:
                cuts.setdefault(fold(shape.variable), set()).update(shape.cuts)
    for name, own in cuts.items():
        if len({cut.value for cut in own}) > _MAX_CUTS:
            yield f"{quoted(name)} is cut in more than {_MAX_CUTS} places: use fewer"


def _of_terms(study: Study) -> Iterator[str]:
    outcome = set(map(fold, study.parsed.outcome.variables))
    for formula in formulas(study):
        for name in formula.predictors:
            if fold(name) in outcome:
                yield f"the outcome's column {quoted(name)} is a predictor too: leave one out"
        for term in formula.terms:
            if len(term.factors) > _MAX_DEGREE:
                yield f"{quoted(term.name)} has more than {_MAX_DEGREE} factors: use fewer"
            shapes = filter(None, map(shape_of, term.factors))
            curves = Counter(fold(shape.variable) for shape in shapes if shape.curve)
            if max(curves.values(), default=0) > 1:
                yield f"{quoted(term.name)} multiplies a column by itself: use its square or cube"
        # Counts of the zeros of x - 1, x - 2 and so on would spell out a few rows' values.
        seen: dict[Shape, Factor] = {}
        for factor in formula.factors:
            shape = shape_of(factor)
            if shape and shape.curve and seen.setdefault(shape, factor) != factor:
                twins = f"{quoted(seen[shape].name)} and {quoted(factor.name)}"
                yield f"{twins} differ only in their units: write them alike"


def _of_codes(study: Study) -> Iterator[str]:
    """A missing-value code takes rows out of the study, and so could pick out patients."""
    for need in study_needs(study):
        codes, name = need.variable.missing, quoted(need.name)
        advice = "use a `range`, or ask the sites to list it in their data settings"
        if len(codes) > _MAX_MISSING_CODES:
            yield f"{name} has more than {_MAX_MISSING_CODES} missing-value codes: {advice}"
        for code in codes if need.kind != "categorical" else ():
            if _NUMBER.fullmatch(code) and not _USUAL_CODE.fullmatch(code):
                yield f"{quoted(code)} is an unusual missing-value code for {name}: {advice}"
