"""Each predictor alone, on the rows of the whole model."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.studies.results import Coefficient
from fedlogit.coordinator.analyses.fitting.method import Method
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, together

_SHARED = "For the crude estimates: the same sums for a model of each predictor alone."


def _predictors(problem: Problem, design: Design) -> list[list[int]]:
    """Each one's columns. `age` and `I(age^2)` are one predictor, and an interaction is none."""
    groups: dict[frozenset[str], list[int]] = {}
    for term in design.formula.terms:
        if len(term.factors) == 1:
            columns = groups.setdefault(frozenset(term.factors[0].variables), [])
            columns += [problem.columns[j] for j in design.term_columns[term.name]]
    return list(groups.values())


class Fitted(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def rows(self) -> list[Coefficient]: ...

    @property
    def covariance(self) -> Floats: ...


def crude_models(problem: Problem, design: Design) -> list[Problem]:
    return [problem.on([0, *columns]) for columns in _predictors(problem, design)]


def crude(method: Method, problem: Problem, design: Design) -> Routine[Remarks]:
    """The fits share their exchanges. They keep the model's offset, site effects and errors."""
    fits = yield from together(map(method.estimate, crude_models(problem, design)))
    return crude_table(fits, design)


def crude_table(fits: Sequence[Fitted], design: Design) -> Remarks:
    slopes = [design.parameters[i] for i in design.places(range(1, len(design.names)))]
    fitted = {parameter for fit in fits for parameter in fit.problem.parameters}
    position = {each: i for i, each in enumerate(each for each in slopes if each in fitted)}
    found: dict[int, Coefficient] = {}
    covariance = np.zeros((len(position), len(position)))
    for fit in fits:
        own = {j: position[p] for j, p in enumerate(fit.problem.parameters) if p in position}
        source, target, table = list(own), list(own.values()), fit.rows
        found |= {at: table[j] for j, at in own.items()}
        covariance[np.ix_(target, target)] = fit.covariance[np.ix_(source, source)]
    rows = [found[at] for at in sorted(found)]
    return Remarks({"crude": rows, "crude_covariance": covariance.tolist()}, shared=[_SHARED])
