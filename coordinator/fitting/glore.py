"""GLORE (Wu et al. 2012): Newton rounds on the sites' sums give the fit to the pooled rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Iteration, StudyResult
from fedlogit.coordinator.diagnosis import separation
from fedlogit.coordinator.fitting.firth import fit_firth
from fedlogit.coordinator.fitting.newton import Fit, fit_linear, fit_logistic, sums_of, warm_start
from fedlogit.coordinator.results import coefficient_table, make_result
from fedlogit.coordinator.routine import Context, Routine, ask, both

SHARED = "Masked sums in each round: the deviance, its gradient and the information matrix."
SHARED_FIRTH = "For Firth's penalty: the gradient and information again, weighted by leverage."


class Glore:
    """A fit of the study's model, or of `design`, whose columns are some of the study's."""

    def __init__(self, context: Context, profile: Profile, design: Design | None = None) -> None:
        assert context.basis is not None
        self.context, self.profile, self.study = context, profile, context.study
        self.design = design or context.design
        self.names = self.design.names
        position = {name: j for j, name in enumerate(context.design.names)}
        self.columns = [position[name] for name in self.names]
        self.basis: Basis = context.basis.select(self.columns)
        self.subset = {} if design is None else {"columns": self.columns}
        self.has_offset = bool(self.design.formula.offsets)
        self.firth = self.study.firth
        #: The fit behind the result, once there are any.
        self.fitted: Fit | None = None

    def result(self) -> Routine[StudyResult]:
        context, study = self.context, self.study
        context.stage, before = "fitting", context.exchanges
        fit, null_deviance = yield from both(self.fit(), self._null_deviance())
        self.fitted = fit
        weight, p = self.profile.weight, len(self.names)
        unit = self.basis.outcome_scale**2
        deviance, df = fit.deviance * unit, None
        fields: dict[str, Any] = {"aic": deviance + 2 * p}
        variance = 1.0
        if study.family == "gaussian":
            if (df := weight - p) < 1:
                raise InputError(f"{p} terms need more than {weight:g} rows")
            variance = fit.deviance / df
            spread = 2 * math.pi * math.e * deviance / weight
            fields["aic"] = weight * math.log(spread) + 2 * (p + 1) if spread else None
            fields["residual_sd"] = math.sqrt(deviance / df)
        estimates, covariance = self.basis.on_user_scale(fit.beta, fit.covariance * variance)
        return make_result(
            study, self.design, self.profile, context.notes, context.rules.min_cell,
            method="glore",
            converged=True,
            rounds=context.exchanges - before,
            coefficients=coefficient_table(self.names, estimates, covariance, study.family, df),
            covariance=covariance.tolist(),
            sites=context.sites,
            shared=[SHARED, SHARED_FIRTH] if self.firth else [SHARED],
            firth=self.firth,
            deviance=deviance,
            null_deviance=null_deviance * unit,
            df_residual=weight - p,
            iterations=self._iterations(fit),
            **fields,
        )  # fmt: skip

    def fit(self) -> Routine[Fit]:
        evaluate = sums_of("likelihood", **self.subset)
        null, null_deviance = self._null_model()
        if self.study.family == "gaussian":
            return (yield from fit_linear(evaluate, null, self.names))
        fallback = None if self.has_offset else (null, null_deviance)
        if self.firth:
            return (yield from self._fit_firth(fallback))
        if self.study.start == "zero":
            start = np.zeros(len(null))
            newton = fit_logistic(evaluate, start, self.names, offset=self.has_offset)
            return (yield from both(newton, self._check_cells()))[0]
        start, _ = yield from both(warm_start(self.names, **self.subset), self._check_cells())
        return (
            yield from fit_logistic(
                evaluate, start, self.names, offset=self.has_offset, fallback=fallback
            )
        )

    def _fit_firth(self, fallback: tuple[Floats, float] | None) -> Routine[Fit]:
        if self.study.start == "zero":
            start, fallback = np.zeros(len(self.names)), None
        else:
            start = yield from warm_start(self.names, **self.subset)
        weight = self.profile.weight
        return (
            yield from fit_firth(
                "firth_likelihood", self.subset, start, self.names, weight, fallback=fallback
            )
        )

    def _check_cells(self) -> Routine[None]:
        """An empty cell is the usual separation, and Newton would need 25 rounds to show it."""
        profile, intercept = self.profile, self.design.intercept
        binary = [j for j in self.columns[intercept:] if profile.is_binary(j)]
        if not binary:
            return
        exposed = yield from ask("exposed_events", len(binary), columns=binary)
        separating = [
            self.context.design.names[j]
            for j, events in zip(binary, exposed, strict=True)
            if events in (0, profile.ones[j])
            or (intercept and profile.ones[-1] - events in (0, profile.zeros[j]))
        ]
        if separating:
            raise separation(separating)

    def _null_model(self) -> tuple[Floats, float]:
        """The intercept-only model and its deviance, leaving any offset aside."""
        profile, beta = self.profile, np.zeros(len(self.names))
        mean, sd = float(profile.mean[-1]), float(profile.sd[-1])
        if self.study.family == "gaussian":
            scale, centre = self.basis.outcome_scale, mean * self.design.intercept
            beta[0] = centre / scale
            return beta, profile.weight * (math.hypot(sd, mean - centre) / scale) ** 2
        rate = mean if self.design.intercept else 0.5
        beta[0] = math.log(rate / (1 - rate))
        return beta, -2 * profile.weight * (mean * math.log(rate) + (1 - mean) * math.log1p(-rate))

    def _null_deviance(self) -> Routine[float]:
        """As in R: the null model keeps the offset, and the intercept if there is one."""
        start, deviance = self._null_model()
        if not self.has_offset:
            return deviance
        evaluate = sums_of("likelihood", columns=[0])
        if not self.design.intercept:
            return (yield from evaluate(np.zeros(1))).deviance
        if self.study.family == "gaussian":
            return (yield from fit_linear(evaluate, start[:1], self.names[:1])).deviance
        start = yield from warm_start(self.names[:1], columns=[0])
        fit = fit_logistic(evaluate, start, self.names[:1], tolerance=1e-4, offset=True)
        return (yield from fit).deviance

    def _iterations(self, fit: Fit) -> Sequence[Iteration]:
        to_user = self.basis.to_user
        first = self.study.start == "warm"
        return [
            Iteration(
                round=first + number,
                deviance=point.sums.deviance,
                decrement=point.decrement,
                estimates=(to_user @ point.beta).tolist(),
            )
            for number, point in fit.path
        ]
