"""The columns that `extend` sums over beside the study's own design.

They are those of the imputation models and of the external model. Sites and coordinator each work
them out from the study, so a request can only point at them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.extension.imputation import Chain
from fedlogit.common.extension.options import external_model, job, marker_factors
from fedlogit.common.formulas.design import INTERCEPT, Design, Part
from fedlogit.common.formulas.formula import Factor
from fedlogit.common.studies.study import Study

#: A product of parts, in a fixed order. The empty product is the intercept.
Column = tuple[Part, ...]


@dataclass(frozen=True)
class Link:
    """One model of the chain: a marker and its predictors."""

    factor: Factor
    #: Positions among the columns. The intercept is the first predictor.
    target: int
    predictors: list[int]


def fixed_chain(study: Study) -> Chain:
    """Of a constrained estimator: cspml has no model of a marker, and cml one that leaves Y out."""
    return Chain(order=(0,), weighted=True) if job(study).estimator == "cml" else Chain()


class Columns:
    def __init__(self, study: Study, design: Design, chain: Chain) -> None:
        self._study, self._design = study, design
        self.position: dict[Column, int] = {(): 0}
        self.outcome = Part(design.formula.outcome.name, design.formula.outcome)
        self.design = [self._column(parts) for parts in design.parts]
        factors = marker_factors(study) if job(study).estimator != "cspml" else []
        if sorted(chain.order) != list(range(len(factors))):
            raise FedlogitError("the chain must hold each marker once")
        order = [factors[i] for i in chain.order]
        given = () if chain.weighted else (self.outcome,)
        self.links = [self._link(f, order[k + 1 :], given) for k, f in enumerate(order)]
        model = external_model(study)
        self.external = self._place(map(self._column, model[0].parts if model else ()))
        self.all = list(self.position)
        self.names = [":".join(part.label for part in column) or INTERCEPT for column in self.all]

    def _link(self, factor: Factor, later: Sequence[Factor], outcome: Column) -> Link:
        """Congenial with the outcome model, or else imputing would dilute its effects.

        Where the marker's effect on Y varies with X, Y's effect on the marker does so too.
        """
        unknown = {factor, *later}
        known = [c for c in self.design if not any(part.factor in unknown for part in c)]
        offsets = [(Part(offset.name, offset),) for offset in self._design.formula.offsets]
        predictors: list[Column] = [(), *known, *offsets, outcome]
        for column in self.design:
            if any(part.factor == factor for part in column):
                rest = tuple(part for part in column if part.factor not in unknown)
                predictors += [rest, (*rest, *outcome)]
                # Reference levels have no column in any model, but their cells are counted.
                for cell in product(*map(self._each_level, rest)) if outcome else ():
                    self._place([cell, (*cell, *outcome)])
        if len(set(predictors)) > MAX_TERMS:
            raise InputError(f"an imputation model passes the limit of {MAX_TERMS} coefficients")
        level = 1 if self._levels(factor) else None
        (target,) = self._place([(self._part(Part(factor.name, factor, level)),)])
        return Link(factor, target, self._place(dict.fromkeys(predictors)))

    def _place(self, columns: Iterable[Column]) -> list[int]:
        return [self.position.setdefault(column, len(self.position)) for column in columns]

    def _levels(self, factor: Factor) -> tuple[str, ...]:
        return factor.levels(self._study.variables)

    def _each_level(self, part: Part) -> list[Part]:
        levels = range(len(self._levels(part.factor)))
        return [self._part(part._replace(level=level)) for level in levels] or [part]

    def _part(self, part: Part) -> Part:
        """The same for the same values, whatever they were contrasted with."""
        levels = self._levels(part.factor)
        if part.level is None or part.level >= len(levels):
            return part
        return Part(f"{part.factor.name}[{levels[part.level]}]", part.factor, part.level)

    def _column(self, parts: Iterable[Part]) -> Column:
        return tuple(sorted(map(self._part, parts), key=lambda part: part.label))
