"""Variables and levels as the dictionary names them."""

from collections.abc import Mapping
from dataclasses import dataclass

from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import Bands
from fedlogit.report.conditions import in_words

_TIMES = ("years", "months", "weeks", "days", "hours", "minutes", "seconds")


def amount(value: float) -> str:
    """A year has no comma."""
    return f"{value:z,.10g}" if abs(value) >= 10_000 else f"{value:z.10g}"


@dataclass(frozen=True)
class Wording:
    variables: Mapping[str, Variable]

    def label(self, name: str) -> str:
        return self._entry(name).label or name

    def with_unit(self, name: str) -> str:
        unit = self._entry(name).unit
        return f"{self.label(name)} ({unit})" if unit else self.label(name)

    def level(self, name: str, level: str) -> str:
        return self._entry(name).labels.get(level, level)

    def value(self, name: str, value: float) -> str:
        return f"{amount(value)} {self._entry(name).unit or ''}".rstrip()

    def per(self, name: str, step: float) -> str:
        unit = self._entry(name).unit or "units"
        if step != 1:
            return f"per {step:,.10g} {unit}"
        return f"per {unit[:-1] if unit in (*_TIMES, 'units') else unit}"

    def factor(self, factor: Factor) -> str:
        """The bands of cut(age, ...) are those of `age`. Arithmetic stays as it was written."""
        if factor.kind == "rcs":
            return self.factor(factor.inner[0])
        name, *rest = factor.steps
        if isinstance(name, str) and all(isinstance(step, Bands) for step in rest):
            return self.with_unit(name)
        if factor.is_comparison and factor.name.startswith("I("):
            return f"({in_words(factor.name[2:-1], self)})"
        return factor.name[1:] if factor.name.startswith("I(") else factor.name

    def _entry(self, name: str) -> Variable:
        return self.variables.get(name) or Variable()
