"""Validation: a saved or typed model, evaluated on the sites' rows without being fitted again."""

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.model import Model
from fedlogit.common.profile import Profile
from fedlogit.common.recoding import recoded
from fedlogit.common.results import Coefficient, Findings
from fedlogit.common.saved_model import model_covariance, model_design
from fedlogit.coordinator.findings import coefficient, coefficient_table, make_findings
from fedlogit.coordinator.routine import Context, Routine
from fedlogit.coordinator.routines.evaluation import evaluate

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

    def findings(self, profile: Profile) -> Routine[Findings]:
        context, covariance = self.context, self.covariance
        if context.in_sample and profile.weight != self.model.n:
            raise FedlogitError(
                "the sites' rows have changed; evaluate the model once it has settled"
            )
        findings = make_findings(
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
        variables = {name: own.get(name, given) for name, given in findings.variables.items()}
        findings = findings.model_copy(update={"variables": variables})
        return (yield from evaluate(context, profile, findings, self.coefficients))

    def _table(self) -> list[Coefficient]:
        names, estimates = self.design.names, self.estimates
        if self.covariance is not None:
            return coefficient_table(names, estimates, self.covariance, "binomial")
        pairs = zip(names, estimates.tolist(), strict=True)
        rows = (coefficient(name, estimate, 1.0, "binomial") for name, estimate in pairs)
        return [Coefficient(**row.model_dump(include=_ODDS)) for row in rows]
