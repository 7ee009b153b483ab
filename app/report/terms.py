"""A model's terms in a clinician's words: "sex: male vs female" for `sex[T.male]`."""

from fedlogit.common.design import INTERCEPT, Part
from fedlogit.common.results import Findings
from fedlogit.common.saved_model import as_model, model_order


class Terms:
    def __init__(self, found: Findings) -> None:
        design, order = model_order(as_model(found))
        self._levels = {need.name: need.variable.levels or () for need in design.predictor_needs}
        parts = {found.coefficients[i].term: p for i, p in zip(order, design.parts, strict=True)}
        #: The coefficients without the intercept.
        self.effects = [row for row in found.coefficients if parts[row.term]]
        self.labels = {term: self._label(factors) for term, factors in parts.items()}
        self.references = {
            part.factor.variables[0]: part.reference
            for factors in design.parts
            for part in factors
            if part.reference is not None
        }
        self.has_interactions = any(len(factors) > 1 for factors in design.parts)
        self.has_intercept = design.intercept
        outcome = design.formula.outcome
        self.outcome = outcome.name
        self.event = f"{outcome.name} = {found.event}"
        if outcome.is_comparison:
            self.event = outcome.name[2:-1]

    def _label(self, factors: tuple[Part, ...]) -> str:
        words = [self._words(part) for part in factors]
        if len(factors) == 1 and factors[0].level is None and not factors[0].factor.is_comparison:
            return f"{words[0]}, per unit"
        return " \N{MULTIPLICATION SIGN} ".join(words) or INTERCEPT

    def _words(self, part: Part) -> str:
        factor = part.factor
        if part.level is None:
            plain = factor.kind == "arithmetic" and factor.name.startswith("I(")
            return factor.name[1:] if plain else factor.name
        name = factor.variables[0]
        against = "" if part.reference is None else f" vs {part.reference}"
        return f"{name}: {self._levels[name][part.level]}{against}"
