"""Validation: a saved or typed model, evaluated on the sites' rows without being fitted again."""

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.formulas.recoding import recoded
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.saved_model import model_covariance, model_design
from fedlogit.coordinator.evaluation.measures import evaluate
from fedlogit.coordinator.results import coefficient, coefficient_table, make_result
from fedlogit.coordinator.routine import Context, Routine

_ODDS = {"term", "estimate", "odds_ratio"}


class Validation:
    """Made before the opening profile, so that a faulty model costs no exchange."""

    def __init__(self, context: Context, model: Model) -> None:
        self.context, self.model, variables = context, model, context.study.variables
        self.design, self.estimates = model_design(model, variables)
        if "gaussian" in (context.study.family, self.design.family):
            raise InputError(
                "validation needs a logistic model, and this one is linear; "
                "`fedlogit predict` gives a site its predictions"
            )
        self.covariance = model_covariance(model, variables)
        self.coefficients = recoded(self.estimates, self.design, context.design)

    def result(self, profile: Profile) -> Routine[StudyResult]:
        context, covariance = self.context, self.covariance
        if context.in_sample and profile.weight != self.model.n:
            raise FedlogitError(
                "the sites' rows have changed; evaluate the model once it has settled"
            )
        result = make_result(
            context.study, context.design, profile, context.notes, context.rules.min_cell,
            method="validation",
            converged=True,
            rounds=0,
            coefficients=self._table(),
            covariance=None if covariance is None else covariance.tolist(),
            sites=context.sites,
        )  # fmt: skip
        # The coefficients are the model's own, and so must be the levels that they are named for.
        own = {need.name: need.variable for need in self.design.predictor_needs}
        variables = {name: own.get(name, given) for name, given in result.variables.items()}
        result = result.model_copy(update={"variables": variables})
        return (yield from evaluate(context, profile, result, self.coefficients))

    def _table(self) -> list[Coefficient]:
        names, estimates = self.design.names, self.estimates
        if self.covariance is not None:
            return coefficient_table(names, estimates, self.covariance, "binomial")
        pairs = zip(names, estimates.tolist(), strict=True)
        rows = (coefficient(name, estimate, 1.0, "binomial") for name, estimate in pairs)
        return [Coefficient(**row.model_dump(include=_ODDS)) for row in rows]
