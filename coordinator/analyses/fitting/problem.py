"""One model to fit, and how to ask the sites about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family, Fitted, Null, Parameter, Totals
from fedlogit.common.queries.fitting import OutcomeSums, WarmStart
from fedlogit.common.queries.query import Query, T
from fedlogit.common.queries.view import View
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Sums, rough_pays
from fedlogit.common.studies.features import FEWER_EXCHANGES, ROUGH_INFORMATION
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.fitting.newton import (
    Evaluate,
    Fit,
    rough_while_far,
    warm_start,
)
from fedlogit.coordinator.analyses.fitting.one_baseline import likelihood_at, pooled_baseline
from fedlogit.coordinator.engine.routine import Context, Routine


@dataclass(frozen=True)
class Problem:
    #: Its view tells the sites which rows and columns the model has.
    context: Context
    profile: Profile
    #: Of the study's design. The intercept comes first, if the study has one.
    columns: list[int]
    #: A start that came with the profile, so that none need be asked for.
    start: Floats | None = None
    #: Wraps the Newton rounds of this one model, so that other sums can travel with them.
    follow: Callable[[Evaluate], Evaluate] | None = None
    #: It is told the coefficients of each round of this one model, as the round is asked for.
    on_round: Callable[[Floats], None] | None = None

    @classmethod
    def whole(cls, context: Context, profile: Profile) -> Self:
        return cls(context, profile, list(range(len(context.design.names))))

    def on(self, columns: Sequence[int]) -> Self:
        """The same rows, with only these columns of the study's design."""
        context, at = self.context.on(View(columns=tuple(columns))), list(columns)
        return replace(self, context=context, columns=at, start=None, follow=None, on_round=None)

    def followed_by(self, follow: Callable[[Evaluate], Evaluate]) -> Self:
        """With one more wrapper of its rounds, around any that it has."""
        return replace(self, follow=lambda evaluate: follow(self.followed(evaluate)))

    def followed(self, evaluate: Evaluate) -> Evaluate:
        return self.follow(evaluate) if self.follow else evaluate

    def followed_round(
        self, beta: Floats, asking: Routine[T], sums_in: Callable[[T], Sums]
    ) -> Routine[T]:
        """One round of an estimator whose total holds more than its Sums."""
        totals: list[T] = []

        def evaluate(_: Floats) -> Routine[Sums]:
            totals.append((yield from asking))
            return sums_in(totals[0])

        yield from self.followed(evaluate)(beta)
        return totals[0]

    @property
    def names(self) -> list[str]:
        return [self.context.design.names[j] for j in self.columns]

    @property
    def family(self) -> Family:
        return self.context.design.family

    @property
    def parameters(self) -> list[Parameter]:
        return self.family.parameters(self.names)

    @property
    def labels(self) -> list[str]:
        return [parameter.label for parameter in self.parameters]

    @property
    def to_user(self) -> Floats:
        return self.family.to_user(self.basis)

    @property
    def totals(self) -> Totals:
        profile = self.profile
        return Totals(
            self.context.design.formula.outcome.name, profile.weight,
            float(profile.mean[-1]), float(profile.sd[-1]), profile.is_binary(-1),
            self.basis, self.intercept, self.has_offset,
        )  # fmt: skip

    def fitted(self, fit: Fit) -> Fitted:
        study = self.context.study
        sandwich, clustered = study.sandwich, bool(study.ids)
        return Fitted(self.totals, fit.deviance, fit.parameters, sandwich, fit.closing, clustered)

    @property
    def basis(self) -> Basis:
        assert self.context.basis is not None
        return self.context.basis.select(self.columns)

    @property
    def intercept(self) -> bool:
        return self.context.design.intercept

    @property
    def has_offset(self) -> bool:
        return bool(self.context.design.formula.offsets)

    @property
    def starts_warm(self) -> bool:
        return self.context.study.start == "warm"

    @property
    def asks_for_start(self) -> bool:
        return self.starts_warm and self.start is None

    @property
    def chebyshev(self) -> bool:
        """A start from zero takes the paper's steps, and a study of version 0.1.0 its own."""
        return self.starts_warm and FEWER_EXCHANGES in self.context.features

    def ask_round(self, query: Query[T], beta: Floats) -> Routine[T]:
        if self.on_round:
            self.on_round(beta)
        return (yield from self.context.ask(query))

    def _sums(self, *, rough: bool = False) -> Evaluate:
        def evaluate(beta: Floats) -> Routine[Sums]:
            if self.on_round:
                self.on_round(beta)
            return (yield from likelihood_at(self.context, beta, rough=rough))

        return evaluate

    @property
    def likelihood(self) -> Evaluate:
        return self.followed(self._sums())

    @property
    def single_precision_likelihood(self) -> Evaluate:
        """For one fit to the usual tolerance, whose early rounds need no exact information."""
        able = ROUGH_INFORMATION in self.context.features and not self.family.several_columns
        rows = self.profile.rows // len(self.context.sites)
        if not (able and rough_pays(rows, len(self.columns))):
            return self.likelihood
        evaluate = rough_while_far(self._sums(), self._sums(rough=True), self.profile.weight)
        return self.followed(evaluate)

    def null_model(self) -> Routine[Null]:
        totals, view = self.totals, self.context.view
        if pooled := pooled_baseline(self.context):
            deviance = None if view.period or view.completed else pooled.null_deviance
            return Null(self.family.origin(totals.width), deviance)
        if self.family.outcome_size():
            totals = replace(totals, sums=(yield from self.context.ask(OutcomeSums())))
        return self.family.null_model(totals)

    def warm_start(self) -> Routine[Floats]:
        if not self.family.starts_warm:
            return (yield from self.null_model()).beta
        if pooled_baseline(self.context):  # A term need not vary within any site.
            sums = yield from self.context.ask(WarmStart())
            return solve(sums.penalised(0 * sums.score, 1).information, sums.score)
        return (yield from warm_start(self.context, self.labels))
