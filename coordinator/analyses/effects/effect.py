"""A treatment's effect, from the profile to the result.

The propensity model and any outcome model are fitted in the same exchanges. A study that imputes
does all of it within each completed data set, and pools the effects (Leyrat et al. 2019).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.effects import ArmSums, BalanceSums
from fedlogit.common.queries.grid import Grid
from fedlogit.common.stats import rubin
from fedlogit.common.stats.kaplan_meier import ProductLimit
from fedlogit.common.studies.effects import Arm, Effect, EffectEstimate, NumberNeeded
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import SiteEffects, StudyResult
from fedlogit.coordinator.analyses.effects import diagnostics, survival
from fedlogit.coordinator.analyses.effects.characteristics import characteristics
from fedlogit.coordinator.analyses.effects.means import arm_means
from fedlogit.coordinator.analyses.effects.propensity import Arms, arms_of, propensity
from fedlogit.coordinator.analyses.fitting.cox_checks import Levels
from fedlogit.coordinator.analyses.fitting.glore import fitting_advice, method_of
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.fitting.sandwich import Clustered, Robust
from fedlogit.coordinator.analyses.imputation.impute import MultipleImputation
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.results import Remarks, coefficient, make_result
from fedlogit.coordinator.analyses.survival.grid import shared_for
from fedlogit.coordinator.analyses.survival.intervals import put_on_grid
from fedlogit.coordinator.engine.routine import Context, Routine, both

_SHARED = (
    "Masked sums in each round of the propensity model and of any outcome model: the deviance, its "
    "gradient and the information matrix. No patient's score or weight left a site.",
    "For each arm, masked sums of the weights and their squares, of each term with and without "
    "weights and of its square, and of the outcome or its predictions, with their gradients; "
    "counts by tenth of the score; and the sums of squares behind the standard errors.",
)
_SHARED_CURVES = (
    "For each arm and interval of a pooled grid of times, masked counts of events and of censored "
    "patients, and sums of their weights and weighted times."
)
_SITES = "Each site has its own intercept in each model, which stays with it."

#: An estimate and its variance, by name. Ratios are logarithms.
Estimates = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class _Found:
    """From one data set."""

    estimates: Estimates
    sums: ArmSums
    #: For a time to an event, one for each arm.
    curves: Sequence[ProductLimit] = ()


class TreatmentEffect:
    def __init__(self, context: Context, profile: Profile, gaps: Gaps | None) -> None:
        self._context, self._profile, self._gaps = context, profile, gaps
        self._arms: Arms = arms_of(context, profile)
        self._clusters = Clustered(context.study.cluster) if context.study.cluster else None
        self._found: list[_Found] = []
        self._grid: Grid | None = None

    def result(self) -> Routine[StudyResult]:
        context, study = self._context, self._context.study
        before = context.exchanges
        context.announce("fitting")
        _, remarks = yield from both(self._count_clusters(), self._estimate_all())
        if self._clusters:
            remarks += self._clusters.remarks
        if self._grid:
            remarks += Remarks(shared=[*shared_for(self._grid), _SHARED_CURVES])
        if study.site_model:
            sites = SiteEffects(kind="fixed", sites=len(context.sites), meaning=_SITES)
            remarks += Remarks({"site_effects": sites})
        result = make_result(
            study, context.design, self._profile, context.notes, context.rules.min_cell,
            method="effect", converged=True, rounds=context.exchanges - before,
            coefficients=[], covariance=None, sites=context.sites, shared=_SHARED, robust=True,
        )  # fmt: skip
        return (self._summary() + remarks).added_to(result)

    def _count_clusters(self) -> Routine[None]:
        if self._clusters:
            yield from self._clusters.prepare(Problem.whole(self._context, self._profile))

    def _estimate_all(self) -> Routine[Remarks]:
        if self._gaps is None:
            yield from self._estimate(Problem.whole(self._context, self._profile))
            return Remarks()
        yield from self._find_grid()
        imputation = MultipleImputation(self._context, self._profile, self._gaps)
        return (yield from imputation.for_each(self._estimate))

    def _find_grid(self) -> Routine[None]:
        if not self._grid:
            levels = Levels.of(Problem.whole(self._context, self._profile)) if self._gaps else None
            self._grid = yield from put_on_grid(self._context, levels)

    def _outcome_model(self, whole: Problem) -> Routine[Fit | None]:
        """What can be done for the outcome before there are weights."""
        study = self._context.study
        yield from self._find_grid()
        if study.estimator in (None, "weighting"):
            return None
        with fitting_advice(study):
            return (yield from method_of(study).estimator.fit(whole))

    def _estimate(self, whole: Problem) -> Routine[None]:
        weights, outcome = yield from both(
            propensity(whole, self._arms), self._outcome_model(whole)
        )
        whole.context.announce("weighted sums")
        weighted = replace(whole, context=whole.context.on(weights.view))
        balance = weighted.context.ask(BalanceSums())
        if self._grid:
            (sums, curves), ratio = yield from both(
                both(balance, survival.weighted_curves(weighted, self._grid, self._arms)),
                survival.log_hazard_ratio(weighted, self._clusters or Robust()),
            )
            self._found.append(_Found({"hazard_ratio": ratio}, sums, curves))
            return
        sums, (means, covariance) = yield from both(balance, arm_means(whole, weights, outcome))
        if self._clusters:
            covariance = covariance * self._clusters.count / (self._clusters.count - 1)
        self._found.append(_Found(_contrasts(means, covariance), sums))

    def _summary(self) -> Remarks:
        context, study, arms = self._context, self._context.study, self._arms
        df = self._clusters.count - 1 if self._clusters and not self._grid else None
        pooled = _pooled([each.estimates for each in self._found], df, self._profile.rows)
        sums, least = [each.sums for each in self._found], context.rules.min_cell
        sizes = diagnostics.effective_sizes(sums).tolist()
        control, treated = (
            Arm(level=level, n=n, effective_n=size, mean=pooled.pop(key, None))
            for key, level, n, size in zip(_ARMS, arms.levels, arms.counts, sizes, strict=True)
        )
        if self._grid:
            curves = zip(*(each.curves for each in self._found), strict=True)
            control, treated = (
                arm.model_copy(update=survival.curve_keys(study, fits))
                for arm, fits in zip((control, treated), curves, strict=True)
            )
        counts = np.mean([each.groups for each in sums], axis=0)
        cut = round(float(np.mean([each.truncated.sum() for each in sums])))
        binary = context.design.family.binary
        effect = Effect(
            treatment=study.treatment or "", estimator=study.estimator or "weighting",
            estimand=study.estimand or "ate", control=control, treated=treated,
            difference=pooled.get("difference"), ratio=pooled.get("ratio"),
            hazard_ratio=pooled.get("hazard_ratio"),
            number_needed_to_treat=_number_needed(pooled["difference"]) if binary else None,
            overlap=diagnostics.score_groups(counts, least), truncate=study.truncate,
            truncated=cut if study.truncate and not 0 < cut < least else None,
        )  # fmt: skip
        table = diagnostics.balance(context, self._profile, sums)
        warnings = list(diagnostics.cautions(effect, table, counts))
        if any(len(arm.at) < len(study.times) for arm in (control, treated)):
            warnings.append("An arm's curve ends before some of the `times`, which it then lacks.")
        if binary and effect.ratio is None:
            warnings.append(
                "One arm's estimated risk is not above zero, so there is no risk ratio, and the "
                "interval of the difference is too narrow."
            )
        weighted = list(characteristics(context, self._profile, sums))
        return Remarks({"effect": effect, "balance": table, "characteristics": weighted}, warnings)


_ARMS = "control", "treated"


def _contrasts(means: Floats, covariance: Floats) -> Estimates:
    control, treated = means.tolist()
    found = {
        "control": (control, [1.0, 0.0]),
        "treated": (treated, [0.0, 1.0]),
        "difference": (treated - control, [-1.0, 1.0]),
    }
    # A mean of zero may have come out as a rounding error.
    if control * treated > 0 and np.abs(means).min() > 1e-10 * np.abs(means).max():
        found["ratio"] = math.log(treated / control), [-1 / control, 1 / treated]
    return {
        name: (value, max(float(gradient @ covariance @ gradient), 0.0))
        for name, (value, gradient) in found.items()
    }


def _pooled(data_sets: Sequence[Estimates], df: float | None, n: int) -> dict[str, EffectEstimate]:
    """Those that every data set has. `df` is for t intervals, had no value been missing."""
    found = {}
    for name in set.intersection(*map(set, data_sets)):
        values, variances = np.array([each[name] for each in data_sets]).T
        value, variance, own_df = float(values.mean()), float(variances.mean()), df
        if len(values) > 1 and variance > 0:
            _, total, dfs = rubin.pool(values[:, None], np.array([[variance]]), df or n - 2)
            variance, own_df = float(total[0, 0]), float(dfs[0])
        row = coefficient(name, value, math.sqrt(variance), "binomial", own_df)
        error, ratio = math.sqrt(variance), math.exp(min(value, 700))
        if name.endswith("ratio"):
            found[name] = EffectEstimate(
                estimate=ratio, std_error=ratio * error, log_std_error=error,
                conf_low=row.odds_ratio_low, conf_high=row.odds_ratio_high, p_value=row.p_value,
            )  # fmt: skip
        else:
            found[name] = EffectEstimate(
                estimate=value, std_error=error, conf_low=row.conf_low, conf_high=row.conf_high,
                p_value=None if name in _ARMS else row.p_value,
            )  # fmt: skip
    return found


def _number_needed(difference: EffectEstimate) -> NumberNeeded | None:
    if abs(difference.estimate) < 1e-12:
        return None
    low, high = difference.conf_low or 0.0, difference.conf_high or 0.0
    bounds = sorted([1 / abs(low), 1 / abs(high)]) if low * high > 0 else (None, None)
    return NumberNeeded(
        estimate=1 / abs(difference.estimate), conf_low=bounds[0], conf_high=bounds[1],
        events="fewer" if difference.estimate < 0 else "more",
    )  # fmt: skip
