"""Validation: a saved or typed model, evaluated on the sites' rows without being fitted again."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.formulas.recoding import recoded
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.saved_model import model_covariance, model_design
from fedlogit.coordinator.analyses.evaluation.cox import measured
from fedlogit.coordinator.analyses.evaluation.measures import measure
from fedlogit.coordinator.analyses.evaluation.recalibration_advice import failures, recalibrated
from fedlogit.coordinator.analyses.results import (
    Remarks,
    coefficient,
    coefficient_table,
    make_result,
    parameter_keys,
)
from fedlogit.coordinator.engine.routine import Context, Routine

_ODDS = {"term", "estimate", "odds_ratio", "ratio", "hazard_ratio"}


class Validation:
    """Made before the opening profile, so that a faulty model costs no exchange."""

    def __init__(self, context: Context, model: Model) -> None:
        self.context, self.model, variables = context, model, context.study.variables
        self.design, self.estimates = model_design(model, variables)
        if (family := context.study.family) != self.design.family.name:
            raise InputError(
                f"the model's family is taken to be {self.design.family.name}, but the study's is "
                f'{family}; give the model a "family"'
            )
        self.covariance = model_covariance(model, variables)
        # A Cox model has no coefficient for the intercept's column.
        by_column = np.pad(self.estimates, (len(self.design.names) - len(self.estimates), 0))
        self.coefficients = recoded(by_column, self.design, context.design)

    def result(self, profile: Profile) -> Routine[StudyResult]:
        context, covariance = self.context, self.covariance
        if context.in_sample and profile.weight != self.model.n:
            raise FedlogitError(
                "the sites' rows have changed; evaluate the model once it has settled"
            )
        rows, matrix = self._table(), None if covariance is None else covariance.tolist()
        result = make_result(
            context.study, context.design, profile, context.notes, context.rules.min_cell,
            method="validation",
            converged=True,
            rounds=0,
            coefficients=rows,
            covariance=matrix,
            sites=context.sites,
        )  # fmt: skip
        # The coefficients are the model's own, and so must be the levels that they are named for.
        own = {need.name: need.variable for need in self.design.predictor_needs}
        variables = {name: own.get(name, given) for name, given in result.variables.items()}
        # The study may lack one of those levels, and so have fewer columns than the model.
        whole = parameter_keys(self.design, rows, matrix)
        result = result.model_copy(update={"variables": variables, **whole})
        if self.design.family.several_columns:
            remarks = yield from measured(context, self.coefficients)
            remarks += Remarks({"baseline": self.model.baseline}, list(self._unweighted()))
            return remarks.added_to(result)
        result, line = yield from measure(context, profile, result, self.coefficients)
        if context.in_sample or line is None:
            return result
        offset = bool(self.design.formula.offsets) and not get_family(result.family).counts
        better = recalibrated(result, line, offset=offset)
        result = result.model_copy(update={"recalibrated": better})
        warnings = [*self._unweighted(), *failures(result, line), *result.warnings]
        return result.model_copy(update={"warnings": warnings})

    def _unweighted(self) -> Iterator[str]:
        if (name := self.model.weights) and not self.context.study.weights:
            yield (
                f"The model was fitted with the weights {quoted(name)}, but is validated without "
                "any, so each row counts once. Give --weights if these rows have them too."
            )

    def _table(self) -> list[Coefficient]:
        names = [parameter.label for parameter in self.design.parameters]
        estimates, family = self.estimates, self.design.family.name
        if self.covariance is not None:
            return coefficient_table(names, estimates, self.covariance, family)
        pairs = zip(names, estimates.tolist(), strict=True)
        rows = (coefficient(name, estimate, 1.0, family) for name, estimate in pairs)
        return [Coefficient(**row.model_dump(include=_ODDS)) for row in rows]
