"""Lining up a saved or typed model's coefficients with a design."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedlogit.common.base.limits import MAX_FORMULA_CHARS, MAX_TERMS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, hint, listed, printable, quoted
from fedlogit.common.base.typed_files import validated
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import INTERCEPT, Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import Factor, Formula, parse_factor
from fedlogit.common.models.base import Parameter
from fedlogit.common.studies.model import Estimate, Model, patients_behind
from fedlogit.common.studies.results import Coefficient, StudyResult

#: Colons in one term's name, beyond which it is not tried as a product.
_MAX_COLONS = 40


class _Named(NamedTuple):
    """One factor of a coefficient's name: `age`, `sex[T.male]` or `sex[male]`."""

    factor: Factor
    level: str | None = None
    #: Whether it is marked `T.`, as a contrast with a reference level.
    contrast: bool = False


def as_model(found: StudyResult) -> Model:
    # Built without validation, which would copy a covariance of up to 360,000 numbers.
    def bare(rows: list[Coefficient]) -> tuple[Estimate, ...]:
        return tuple(
            Estimate(term=r.term, estimate=r.estimate, df=r.df, outcome=r.outcome) for r in rows
        )

    fields = {name: getattr(found, name) for name in Model.model_fields}
    fields |= {"coefficients": bare(found.coefficients), "thresholds": bare(found.thresholds)}
    fields |= {"n": patients_behind(dict(found))}
    return Model.model_construct(**fields)


def model_design(
    model: Model, variables: Mapping[str, Variable] | None = None
) -> tuple[Design, Floats]:
    """The model's design, and its coefficients in that order.

    `variables` is a study's dictionary. Columns that were read by it fit the design, also where
    the model orders the levels differently or has another reference.
    """
    design, order = model_order(model, variables)
    return design, np.array([model.estimates[i].estimate for i in order], dtype=np.float64)


def model_covariance(
    model: Model, variables: Mapping[str, Variable] | None = None
) -> Floats | None:
    """In the order of `model_design`."""
    if (given := model.estimates_covariance) is None:
        return None
    order = model_order(model, variables)[1]
    matrix = np.array(given, dtype=np.float64).reshape(len(order), len(order))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    correlation = matrix / scale / scale[:, None]
    # The slack is for a matrix that was printed with few digits.
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-3) or (
        np.linalg.eigvalsh(correlation).min(initial=0) < -1e-3
    ):
        raise InputError("the model's `covariance` is not symmetric and positive definite")
    return matrix[np.ix_(order, order)]


def model_order(
    model: Model, variables: Mapping[str, Variable] | None = None
) -> tuple[Design, list[int]]:
    """The design, and for each of its coefficients and thresholds the place in `estimates`."""
    if len(model.coefficients) > MAX_TERMS:
        raise InputError(f"the model has more than {MAX_TERMS} coefficients")
    formula = model.parsed
    for factor in formula.unplaced:
        raise InputError(
            f"the model does not say where the knots of {quoted(factor.name)} are; "
            "list them, as in rcs(age, c(45, 55, 65))"
        )
    terms = [coefficient.term for coefficient in model.coefficients]
    reader = _NameReader(formula, {**(variables or {}), **model.variables})
    names = [reader.read(term) for term in terms]
    if unread := [term for term, name in zip(terms, names, strict=True) if name is None]:
        raise _unknown(unread, [INTERCEPT, *(term.name for term in formula.terms)])
    aliased = [reader.read(term) or [] for term in model.aliased]
    parts = [part for name in (*names, *aliased) for part in name or ()]

    dictionary, references = {}, {}
    for name in (*formula.outcome.variables, *formula.predictors):
        own, study = model.variables.get(name), (variables or {}).get(name)
        if name not in formula.predictors:
            dictionary[name] = _outcome(name, own, study)
            continue
        named = [p for p in parts if p.level is not None and p.factor.subject == name]
        dictionary[name] = _predictor(name, own, study, named)
        references[name] = _reference(dictionary[name], own, named)
    design = Design(formula, dictionary, model.likely_family, references=references)

    products = {
        name: frozenset((p.factor, _level(design, p.factor, p.level)) for p in column)
        for name, column in zip(design.names, design.parts, strict=True)
    }
    # Only a product can have been left out for an empty cell.
    lost = {_key(name) for name in aliased if len(name) > 1} - {_key(name or []) for name in names}
    if lost:
        design = design.without([name for name, product in products.items() if product in lost])
    wanted = [each for each in design.parameters if each.kind == "coefficient"]
    labels = [each.label for each in wanted]
    places = {(fold(each.outcome or ""), products[each.term]): j for j, each in enumerate(wanted)}
    position: dict[int, int] = {}
    keys = [
        (fold(row.outcome or ""), _key(name or []))
        for row, name in zip(model.coefficients, names, strict=True)
    ]
    given = [Parameter(row.term, row.outcome).label for row in model.coefficients]
    if unknown := [term for term, key in zip(given, keys, strict=True) if key not in places]:
        raise _unknown(unknown, labels)
    for i, key in enumerate(keys):
        if position.setdefault(places[key], i) != i:
            raise InputError(f"the model gives {quoted(labels[places[key]])} twice")
    if absent := [name for j, name in enumerate(labels) if j not in position]:
        raise InputError(f"the model has no coefficient for {listed(absent)}")
    if (count := sum(p.kind == "threshold" for p in design.parameters)) != len(model.thresholds):
        raise InputError(f"the model needs {count} `thresholds`, and has {len(model.thresholds)}")
    order = [position[j] for j in range(len(wanted))]
    return design, [*order, *range(len(order), len(model.estimates))]


def _key(name: list[_Named]) -> frozenset[tuple[Factor, str | None]]:
    return frozenset((p.factor, None if p.level is None else fold(p.level)) for p in name)


def _level(design: Design, factor: Factor, index: int | None) -> str | None:
    return None if index is None else fold(design.levels[factor][index])


def _unknown(terms: list[str], valid: list[str]) -> InputError:
    advice = hint(terms[0], valid) or f"; its terms are {listed(valid)}"
    return InputError(f"the model's formula has no term {listed(terms)}{advice}")


def _outcome(name: str, own: Variable | None, study: Variable | None) -> Variable:
    def event(variable: Variable | None) -> str | None:
        if variable and variable.levels and variable.event is None:
            return fold(variable.levels[1])
        return fold(variable.event) if variable and variable.event is not None else None

    if own and study and event(own) and event(study) and event(own) != event(study):
        ours, theirs = set(map(fold, own.levels or ())), set(map(fold, study.levels or ()))
        # Otherwise the two merely spell the outcome differently, as in yes/no and 1/0.
        if event(study) in ours or event(own) in theirs:
            raise InputError(f"the model and the study take different events for {quoted(name)}")
    return study or own or Variable()


def _predictor(
    name: str, own: Variable | None, study: Variable | None, named: list[_Named]
) -> Variable:
    levels = study.levels if study else None
    if own and own.levels:
        known = set(map(fold, own.levels))
        if extra := [level for level in levels or () if fold(level) not in known]:
            raise InputError(f"the model does not have the level {listed(extra)} of {quoted(name)}")
        # The study's levels keep their indices.
        first = set(map(fold, levels or ()))
        levels = (*(levels or ()), *(level for level in own.levels if fold(level) not in first))
    elif named and not levels:
        full = {fold(p.level or ""): p.level or "" for p in named if not p.contrast}
        if len(full) < 2:
            example = ", ".join(dict.fromkeys(f'"{part.level}"' for part in named))
            raise InputError(
                f"the model does not say what the reference level of {quoted(name)} is; add "
                + printable(f'"variables": {{"{name}": {{"levels": ["REFERENCE", {example}]}}}}')
            )
        levels = tuple(full.values())
    entry = (study or own or Variable()).model_dump()
    if study and study.excluded and levels != study.levels:  # they too keep their indices
        kept = {fold(level): level for level in (*study.all_levels, *(levels or ()))}
        levels, entry["excluded"] = tuple(kept.values()), ()
    return validated(Variable, entry | {"levels": levels}, f"the model's {quoted(name)}")


def _reference(variable: Variable, own: Variable | None, named: list[_Named]) -> int:
    """The level without a coefficient. If there are several, the others are reported missing."""
    given = {fold(p.level or "") for p in [p for p in named if p.contrast] or named}
    levels = list(map(fold, variable.levels or ()))
    preferred = map(fold, own.levels) if own and own.levels else levels
    return next((levels.index(level) for level in preferred if level not in given), 0)


class _NameReader:
    """Splits a coefficient's name into factors. Names and levels may hold colons and brackets."""

    def __init__(self, formula: Formula, variables: Mapping[str, Variable]) -> None:
        self._variables = variables
        columns = [column for factor in formula.factors for column in factor.columns]
        self._by_name = {factor.name: factor for factor in columns}
        # A spline's columns in any spacing, and as rms names them: age, age', age''.
        self._curved = {
            "".join(name.split()): column
            for factor in formula.factors
            for column in (factor.columns if factor.kind == "rcs" else ())
            for name in (column.name, column.name.removeprefix(factor.name))
        }
        # `cp` for `C(cp)` and the reverse, unless the formula has both.
        self._by_value = {
            replace(factor, kind=kind, order=()): factor
            for factor in formula.factors
            if factor.kind in ("C", "column")
            for kind in ("C", "column")
        } | {factor: factor for factor in columns}

    def read(self, term: str) -> list[_Named] | None:
        if term.strip() not in self._by_name and fold(term) in ("intercept", "(intercept)"):
            return []
        pieces = term.split(":")
        if len(pieces) > _MAX_COLONS or len(term) > MAX_FORMULA_CHARS:
            return None
        # How the pieces from each position on can be read, shortest factors first.
        tails: dict[int, list[_Named]] = {len(pieces): []}
        for start in reversed(range(len(pieces))):
            for end in sorted(tails):
                if part := self._part(":".join(pieces[start:end]).strip()):
                    tails[start] = [part, *tails[end]]
                    break
        found = tails.get(0)
        return found if found and len({part.factor for part in found}) == len(found) else None

    def _part(self, text: str) -> _Named | None:
        if factor := self._factor(text):
            return _Named(factor)
        brackets = (i for i, character in enumerate(text) if character == "[")
        for i in islice(brackets, _MAX_COLONS) if text.endswith("]") else ():
            if factor := self._factor(text[:i].strip()):
                level = text[i + 1 : -1].strip()
                known = factor.levels(self._variables)
                contrast = level.startswith("T.") and (level[2:] in known or level not in known)
                return _Named(factor, level[2:].strip() if contrast else level, contrast)
        return None

    def _factor(self, text: str) -> Factor | None:
        if text in self._by_name:
            return self._by_name[text]
        if column := self._curved.get("".join(text.split())):
            return column
        with suppress(InputError):
            return self._by_value.get(parse_factor(text))
        return None
