"""A model's terms in a clinician's words: "sex: male vs female" for `sex[T.male]`."""

import math

from fedlogit.common.formulas.design import INTERCEPT, Part
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.saved_model import as_model, model_order
from fedlogit.report.numbers import count


class Terms:
    def __init__(self, found: StudyResult) -> None:
        design, order = model_order(as_model(found))
        self._levels = design.levels
        parts = {found.coefficients[i].term: p for i, p in zip(order, design.parts, strict=True)}
        #: The coefficients without the intercept.
        self.effects = [row for row in found.coefficients if parts[row.term]]
        #: For a numeric predictor, the rise in it that its effect is shown for.
        self.steps = {
            row.term: _step(row) if found.family != "gaussian" else 1
            for row in self.effects
            if _is_amount(parts[row.term])
        }
        self._parts = parts
        self.labels = {term: self._label(factors) for term, factors in parts.items()}
        self.has_interactions = any(len(factors) > 1 for factors in design.parts)
        self.has_intercept = design.intercept

    def per(self, term: str) -> str:
        step = self.steps.get(term)
        return "" if step is None else "per unit" if step == 1 else f"per {count(step)} units"

    def grouped(self, term: str) -> tuple[str, str]:
        """A heading and a label. A variable's levels share a heading, unless there is only one."""
        part, *others = self._parts[term]
        if others or part.level is None:
            return "", self.labels[term]
        levels = self._levels[part.factor]
        if len(levels) < 3:
            return "", self.labels[term]
        against = "" if part.reference is None else f", compared with {part.reference}"
        return _subject(part.factor) + against, levels[part.level]

    def _label(self, factors: tuple[Part, ...]) -> str:
        form = "{}: {}" if len(factors) == 1 else "{} ({})"
        words = (self._words(part, form) for part in factors)
        return " \N{MULTIPLICATION SIGN} ".join(words) or INTERCEPT

    def _words(self, part: Part, form: str) -> str:
        factor = part.factor
        if part.level is None:
            plain = factor.kind == "arithmetic" and factor.name.startswith("I(")
            return factor.name[1:] if plain else factor.name
        against = "" if part.reference is None else f" vs {part.reference}"
        return form.format(_subject(factor), self._levels[factor][part.level] + against)


def _subject(factor: Factor) -> str:
    """The bands of cut(age, ...) are those of `age`."""
    name, *rest = factor.steps
    return str(name) if len(rest) == 1 else factor.subject


def _is_amount(factors: tuple[Part, ...]) -> bool:
    return len(factors) == 1 and factors[0].level is None and not factors[0].factor.is_binary


def _step(row: Coefficient) -> int:
    """A power of ten, so that one more platelet does not read as an odds ratio of 1.000002."""
    size = max(abs(value or 0) for value in (row.estimate, row.conf_low, row.conf_high))
    return 10 ** -math.ceil(math.log10(size)) if 1e-15 < size < 1e-3 else 1
