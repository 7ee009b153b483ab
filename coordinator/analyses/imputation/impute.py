"""Imputes, fits every completed data set in the same exchanges, and pools the fits."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.models.base import ChiSquared, Null
from fedlogit.common.queries.view import View
from fedlogit.common.stats import rubin
from fedlogit.common.studies.course import evaluates
from fedlogit.common.studies.imputation import LEAST_DONORS, Completion
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import ImputationSummary, StudyResult
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.lookahead import looks_ahead
from fedlogit.coordinator.analyses.fitting.cox_checks import hazard_tests
from fedlogit.coordinator.analyses.fitting.crude import crude_models, crude_table
from fedlogit.coordinator.analyses.fitting.glore import SHARED, Glore, fitting_advice, method_of
from fedlogit.coordinator.analyses.fitting.method import Estimate
from fedlogit.coordinator.analyses.fitting.one_baseline import baseline_remarks
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.chains import Chains
from fedlogit.coordinator.analyses.imputation.complete_cases import CompleteCases, complete_cases
from fedlogit.coordinator.analyses.imputation.pooling import Pooled, convergence
from fedlogit.coordinator.analyses.imputation.rounds import PooledRounds, typical_of
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.results import Remarks, make_result, tested_places
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

_SHARED = (
    "Masked sums for imputation: how many values of each predictor are missing, and in each cycle "
    "the gradient and information matrix of the imputation model on each completed data set. No "
    "imputed value left a site."
)
_NOTHING_MISSING = "No value was imputed, so this is the ordinary fit."
_RARE_GAPS = "If only a few of a site's rows lack a variable, they are dropped and not imputed."
_EVALUATED = (
    "The evaluation is on the one completed data set that the model fits neither best nor worst. "
    "It is that of patients with every value known, and its intervals ignore the imputation."
)
_UNMATCHED = (
    "{name} is a count, is bounded or has mostly one value, so its gaps should be filled with "
    "values observed at the same site. A site with fewer than {least} of those drew normal numbers "
    "instead, which can bias the estimates. Compare with a fit that lists it in `complete_cases`."
)
_UNSETTLED = (
    "The imputations had not settled after {cycles} cycles (R-hat {r_hat:.2f}, drift {drift:.2f} "
    "SE), so estimates may be biased and errors too small. Too much is missing: take the least "
    "complete variable out of the formula, or list it in `complete_cases`."
)


@dataclass(frozen=True)
class _Started(Problem):
    """The last cycle has already come near the estimate."""

    start: Floats | None = None

    def warm_start(self) -> Routine[Floats]:
        if self.start is None or len(self.start) != len(self.parameters):
            return (yield from super().warm_start())
        return self.start


class MultipleImputation:
    def __init__(self, context: Context, profile: Profile, gaps: Gaps) -> None:
        self._context, self._profile, self._gaps = context, profile, gaps
        self._method = method_of(context.study)
        #: The data set to evaluate, once there is a result.
        self.typical = gaps.rough
        #: What the evaluation has counted during the fits.
        self.counts: FirstCounts | None = None
        self._rounds: PooledRounds | None = None

    def result(self) -> Routine[StudyResult]:
        context, study = self._context, self._context.study
        if not self._gaps.missing:
            result = yield from Glore(Problem.whole(context, self._profile)).result()
            summary = self._summary(CompleteCases(), [_NOTHING_MISSING])
            return Remarks({"imputation": summary}, [_NOTHING_MISSING]).added_to(result)
        before = context.exchanges
        with fitting_advice(study):
            (trace, (fits, *crude)), beside = yield from both(self._fits(), complete_cases(context))
        pooled, design, first = Pooled(fits), context.design, fits[0]
        self.typical = typical_of([fit.fit.deviance for fit in fits])
        if self._rounds and self._rounds.typical:
            self.typical = self._rounds.typical
            self.counts = self._rounds.counts_at([fit.fit.beta for fit in fits])
        result = make_result(
            study, design, self._profile, context.notes, context.rules.min_cell,
            method="glore",
            converged=True,
            rounds=context.exchanges - before,
            coefficients=pooled.rows,
            covariance=pooled.covariance.tolist(),
            sites=context.sites,
            shared=[_SHARED, SHARED],
            df_residual=self._profile.weight - first.fit.parameters,
        )  # fmt: skip
        summary = self._diagnosed(pooled, trace, beside)
        tests = {key: pooled.tests(places) for key, places in tested_places(design).items()}
        keys = {**tests, "imputation": summary}
        remarks = self._remarks(fits) + Remarks(keys, list(self._cautions(summary)))
        remarks += hazard_tests(design, [each.fit.closing for each in fits])
        remarks += baseline_remarks([(each.problem.context, each.fit.beta) for each in fits])
        if crude:
            remarks += crude_table(list(map(Pooled, crude)), design)
        return remarks.added_to(result)

    def for_each(self, analyse: Callable[[Problem], Routine[None]]) -> Routine[Remarks]:
        """Runs another analysis on each completed data set, and says how the imputation went.

        The study's model is fitted all the same, since the chains are judged by it.
        """
        if not self._gaps.missing:
            yield from analyse(Problem.whole(self._context, self._profile))
            summary = self._summary(CompleteCases(), [_NOTHING_MISSING])
            return Remarks({"imputation": summary}, [_NOTHING_MISSING])
        with fitting_advice(self._context.study):
            trace, (fits,) = yield from self._fits(analyse)
        summary = self._diagnosed(Pooled(fits), trace, CompleteCases())
        return Remarks({"imputation": summary}, list(self._cautions(summary)), [_SHARED])

    def _fits(
        self, beside: Callable[[Problem], Routine[None]] | None = None
    ) -> Routine[tuple[Floats, list[list[Estimate]]]]:
        """The chains' trace, and the fits of the study's model and then of any crude ones."""
        context, method = self._context, self._method
        whole = Problem.whole(context, self._profile)
        chains = Chains(whole, self._gaps)
        trace, _ = yield from both(chains.run(), method.errors.prepare(whole))
        context.announce("fitting")
        # The profile's counts of an imputed column are those of another data set.
        imputed = [
            any(name in self._gaps.missing for part in parts for name in part.factor.variables)
            for parts in (*context.design.parts, ())
        ]
        zeros = [
            -1 if unknown else n for unknown, n in zip(imputed, self._profile.zeros, strict=True)
        ]
        profile = replace(
            self._profile, zeros=zeros, ones=np.where(imputed, 0, self._profile.ones).tolist()
        )

        def fitted(number: int) -> Routine[list[Estimate]]:
            imputed = context.on(View(completed=Completion(kind="imputed", number=number)))
            problem = _Started(imputed, profile, whole.columns, start=trace[-1, number])
            crude = crude_models(problem, context.design) if context.study.crude else []
            if self._rounds:
                problem = problem.followed_by(self._rounds.follow(number))
            fits = together(map(method.estimate, [problem, *crude]))
            return (yield from both(fits, together([beside(problem)] if beside else [])))[0]

        fitting = together(map(fitted, range(trace.shape[1])))
        if looks_ahead(whole):
            self._rounds = PooledRounds(whole, trace.shape[1])
            fitting = self._rounds.beside(fitting)
        found = yield from fitting
        return trace, [list(fits) for fits in zip(*found, strict=True)]

    def _remarks(self, fits: Sequence[Estimate]) -> Remarks:
        """A deviance or an AIC is that of one data set, so the result has none."""
        statistics = self._context.design.family.statistics
        own = [
            Remarks(*statistics(each.problem.fitted(each.fit), Null(each.beta, each.fit.deviance)))
            for each in fits
        ]
        first = own[0] + fits[0].remarks
        dropped = ("deviance", "null_deviance", "aic", "nagelkerke_r2", "reml_criterion")
        keys = {key: value for key, value in first.keys.items() if key not in dropped}
        for key, test in keys.items():
            if isinstance(test, ChiSquared):
                found = np.array([each.keys[key].statistic for each in own])
                statistic, p_value = rubin.pool_chi_squared(found, test.df)
                keys[key] = ChiSquared(statistic=statistic, df=test.df, p_value=p_value)
        if keys.get("concordance"):
            keys["concordance"] = fmean(each.keys["concordance"] for each in own)
        if "residual_sd" in keys:
            keys["residual_sd"] = fmean(each.keys["residual_sd"] ** 2 for each in own) ** 0.5
        for key in ("site_effects", "group_effects"):
            if key in keys and keys[key].sd is not None:
                sd = fmean(fit.remarks.keys[key].sd for fit in fits)
                keys[key] = keys[key].model_copy(update={"sd": sd})
        return replace(first, keys=keys)

    def _diagnosed(self, pooled: Pooled, trace: Floats, beside: CompleteCases) -> ImputationSummary:
        study = self._context.study
        # With site effects, the chains' intercept is not the result's.
        terms = slice(int(bool(study.site_model)), None)
        errors = np.sqrt(pooled.covariance.diagonal())
        chains = convergence(
            (trace @ pooled.problem.to_user.T)[..., terms],
            errors[terms],
            pooled.between_shares[terms],
        )
        notes = [f"There is no complete-case fit: {beside.reason}."] * bool(beside.reason)
        notes += [_EVALUATED] * (study.evaluate and evaluates(study))
        return self._summary(
            beside, notes,
            cycles=len(trace), fmi=pooled.missing_information,
            r_hat=chains.r_hat, drift=chains.drift, converged=chains.settled,
        )  # fmt: skip

    def _summary(self, beside: CompleteCases, notes: list[str], **keys: Any) -> ImputationSummary:
        study, least, profile = self._context.study, self._context.rules.min_cell, self._profile
        if least > 1 and not self._context.exact and (profile.dropped or profile.unitemised):
            notes = [*notes, _RARE_GAPS]
        return ImputationSummary(
            m=study.impute or 0,
            seed=study.seed,
            missing={name: n if n >= least else None for name, n in self._gaps.missing.items()},
            complete_cases=beside.coefficients,
            complete_covariance=beside.covariance,
            complete_n=beside.n,
            matched=[v.name for v in self._gaps.plan.variables if v.matched],
            auxiliary=list(study.auxiliary),
            note=" ".join(notes),
            **keys,
        )

    def _cautions(self, summary: ImputationSummary) -> Iterator[str]:
        for name, sites in self._gaps.absent.items():
            if sites:
                yield (
                    f"{quoted(name)} has no value at {sites} of the sites, so there it was imputed "
                    "from what the other sites show. If they do record it, check the column's name."
                )
        for name in self._gaps.unmatched:
            yield _UNMATCHED.format(name=quoted(name), least=LEAST_DONORS)
        if not summary.converged:
            yield _UNSETTLED.format(**dict(summary))
        # The rule of White, Royston and Wood (2011) is met by few analyses, so this asks for half.
        design, shares = self._context.design, list(summary.fmi.values())
        most = max(shares[j] for j in design.places(range(design.intercept, len(design.names))))
        if most > summary.m / 50:
            advised = 10 * math.ceil(10 * most)
            yield (
                f"Up to {most:.0%} of the information is missing, so with {summary.m} imputations "
                f"another seed would give visibly other results. Use about {advised}."
            )
