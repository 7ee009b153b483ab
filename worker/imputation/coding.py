"""Between a variable's own values and its code: a level's index, or a standardised number."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.shapes import shape_of
from fedlogit.common.studies.imputation import Coded
from fedlogit.common.studies.study import Study

_CURVES = {np.log: ("log", 0.0), np.log1p: ("log", 1.0), np.sqrt: ("root", 0.0)}


@dataclass(frozen=True)
class Scale:
    """A number is taken as normal on the scale that the formula uses it on."""

    curve: str = ""
    shift: float = 0.0

    def of(self, values: Floats) -> Floats:
        if not self.curve:
            return values
        return np.log(values + self.shift) if self.curve == "log" else np.sqrt(values + self.shift)

    def undone(self, values: Floats) -> Floats:
        if self.curve == "log":
            return np.exp(np.minimum(values, 100)) - self.shift
        return values**2 - self.shift if self.curve else values


def scale_of(study: Study, name: str) -> Scale:
    for factor in (*study.parsed.factors, *study.parsed.offsets):
        if factor.variables == (name,):
            plain = factor.inner[0] if factor.kind == "rcs" else factor
            shape = shape_of(plain)
            curve, _, shift = (shape.curve or "" if shape else "").partition(" ")
            if curve in ("log", "root"):
                return Scale(curve, float(shift))
            for function, known in _CURVES.items():
                if plain.steps == (name, function):
                    return Scale(*known)
    return Scale()


def encode(variable: Coded, scale: Scale, values: Floats) -> Floats:
    if variable.shares:
        return values - variable.centre
    return (scale.of(values) - variable.centre) / variable.scale


def decode(variable: Coded, scale: Scale, codes: Floats) -> Floats:
    if variable.shares:
        return codes + variable.centre
    values = scale.undone(variable.centre + variable.scale * codes)
    return np.rint(values) if variable.rounded else values


def indicators(variable: Coded, codes: Floats) -> Floats:
    """The coded columns, along a new axis before the last."""
    codes = codes[..., None, :]
    return (
        1.0 * (codes == np.arange(1, len(variable.shares))[:, None]) if variable.shares else codes
    )
