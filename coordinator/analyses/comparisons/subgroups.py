"""The treatment's effect in each level of each subgroup variable, and the test of interaction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import FitError, InputError, PolicyError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import ChiSquared
from fedlogit.common.queries.cox import GridLikelihood
from fedlogit.common.queries.profile import WholeProfile
from fedlogit.common.queries.subgroups import SubgroupEvents, SubgroupSizes
from fedlogit.common.queries.view import View
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.piecewise import Baseline, BaselinePoint
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.subgroups import (
    Arm,
    Subgroup,
    SubgroupLevel,
    has_events,
    levels_of,
    order_of,
    subgroup_basis,
    subgroup_study,
    treatment_factor,
)
from fedlogit.coordinator.analyses.description.hiding import is_small
from fedlogit.coordinator.analyses.description.suppression import Mask, hidden_cells
from fedlogit.coordinator.analyses.fitting.glore import fitting_advice, method_of
from fedlogit.coordinator.analyses.fitting.method import Estimate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.profile import cells_left_out
from fedlogit.coordinator.analyses.results import Remarks, coefficient, wald_test
from fedlogit.coordinator.engine.routine import Context, Routine, both, together
from fedlogit.coordinator.engine.steps import Section

_SHARED = (
    "For the subgroups: masked counts of patients and events in each arm of each level, and a "
    "model's sums for each variable."
)


def subgroup_section(context: Context, profile: Profile) -> Routine[Section]:
    """All the variables' models are fitted in the same exchanges."""
    study, design = context.study, context.design
    arm = treatment_factor(study)
    columns = design.term_columns[arm.name]
    if arm in design.levels and len(columns) != 1:
        raise InputError(
            f"the treatment {quoted(arm.subject)} must have two levels, and has "
            f"{listed(design.levels[arm])}; choose two with `include`"
        )
    if not profile.is_binary(columns[0]):
        raise InputError(
            f"the treatment {quoted(arm.subject)} must have two levels, and has values other than "
            "0 and 1; if it has two codes, give them as its `levels` under `variables`"
        )
    variables = [_Variable(context, profile, i) for i in range(len(study.subgroups))]
    found = yield from together(each.analysed() for each in variables)
    warnings = [warning for each in variables for warning in each.warnings]
    keys = {"treatment": study.treatment, "subgroups": found}
    return Section(Remarks(keys, warnings, [_SHARED]).added_to)


def _own_baseline(context: Context) -> Routine[None]:
    """Where the sites share a baseline hazard, a variable's model has its own on the same grid."""
    if pooled := context.state.baseline:
        unknown = Baseline(intervals=pooled.intervals, hazards=np.zeros(pooled.intervals.count))
        beta = np.zeros(len(context.design.parameters))
        totals = yield from context.on(View(baseline=unknown)).ask(GridLikelihood(beta=beta))
        null = BaselinePoint(beta, totals.hazards, totals.means, totals.events)
        deviance = totals.sums(null.hazards, pooled.intervals.unit).deviance
        context.state.baseline = replace(pooled, null=null, null_deviance=deviance, points={})


class _Variable:
    def __init__(self, context: Context, profile: Profile, index: int) -> None:
        self._context, self._profile, self._index = context, profile, index
        self._study = study = context.study
        self._factor, self._arm = study.subgroup_factors[index], treatment_factor(study)
        self._name = quoted(self._factor.subject)
        self._levels, self._arms = (
            [levels_of(f, study)[i] for i in order_of(f, study)] for f in (self._factor, self._arm)
        )
        self.warnings: list[str] = []

    def analysed(self) -> Routine[Subgroup]:
        total = yield from self._context.ask(SubgroupSizes(variable=self._index))
        rows, patients = map(self._as_table, np.split(total[2:], 2))
        self._check(rows, stray=bool(total[0]))
        events, problem = yield from both(self._events(), self._problem(within_sites=total[1] > 0))
        estimate = yield from self._fitted(problem, patients, events)
        effects, test = self._effects(estimate) if estimate else ([{}] * len(rows), None)
        hidden = self._hidden(patients, events)
        shown = np.full(hidden.shape, None)
        if events is not None:
            shown = np.where(hidden, shown, np.column_stack([events.sum(axis=1), events]))
        levels = [
            SubgroupLevel(
                level=level, n=sum(sizes), events=counts[0], **effect,
                arms=[
                    Arm(level=arm, n=n, events=count)
                    for arm, n, count in zip(self._arms, sizes, counts[1:], strict=True)
                ],
            )
            for level, sizes, counts, effect in zip(
                self._levels, patients.tolist(), shown.tolist(), effects, strict=True
            )
        ]  # fmt: skip
        why = (
            f"Some arm of a level has fewer than {self._context.rules.min_cell} patients with the "
            "event, or without it. That count is hidden, with those that would give it away."
        )
        return Subgroup(
            variable=self._factor.subject, interaction_p=test.p_value if test else None,
            interaction=test, levels=levels, hidden=why * bool(hidden.any()),
        )  # fmt: skip

    def _as_table(self, cells: Ints) -> Ints:
        """Levels by arms, each with its reference first."""
        order = (order_of(factor, self._study) for factor in (self._factor, self._arm))
        return np.asarray(cells.reshape(-1, 2)[np.ix_(*order)])

    def _place(self, level: int, arm: int | None = None) -> str:
        where = f"{self._name} = {quoted(self._levels[level])}"
        if arm is None:
            return where
        return f"{where} and {quoted(self._arm.subject)} = {quoted(self._arms[arm])}"

    def _check(self, rows: Ints, *, stray: bool) -> None:
        if stray:
            raise InputError(
                f"the subgroup variable {self._name} has values outside its levels, which are "
                f"{listed(self._levels)}; give its `levels` under `variables`, or group its "
                "values with a cut() that covers them all"
            )
        for level in np.flatnonzero(~rows.any(axis=1)).tolist():
            raise InputError(
                f"the subgroup {self._place(level)} is empty: no patient of the study is in it. "
                f"Merge or drop that level, or take {self._name} out of subgroups"
            )
        for level, arm in np.argwhere(rows == 0).tolist():
            raise InputError(
                f"a subgroup has an empty arm: no patient has {self._place(level, arm)}, so the "
                f"treatment has no effect to estimate there. Merge levels of {self._name}"
            )
        if is_small(rows, least := self._context.rules.min_cell):
            raise PolicyError(
                "min_cell",
                f"all sites together have fewer than {least} rows in an arm of a level of the "
                f"subgroup variable {self._name}",
            )

    def _events(self) -> Routine[Ints | None]:
        if not has_events(self._study):
            return None
        return self._as_table((yield from self._context.ask(SubgroupEvents(variable=self._index))))

    def _hidden(self, patients: Ints, events: Ints | None) -> Mask:
        hidden, least = np.zeros((len(patients), 3), bool), self._context.rules.min_cell
        if events is not None:
            hidden |= hidden_cells(events, least)
            if self._profile.is_binary(-1):
                hidden |= hidden_cells(patients - events, least)
        return hidden

    def _problem(self, *, within_sites: bool) -> Routine[Problem]:
        whole, study = self._context, subgroup_study(self._study, self._index)
        design = study_design(study)
        assert whole.basis is not None
        state = replace(whole.state, basis=subgroup_basis(whole.basis, whole.design, design))
        context = replace(whole, study=study, design=design, state=state)
        context = context.on(View(subgroup=self._index))
        totals, _ = yield from both(context.ask(WholeProfile()), _own_baseline(context))
        profile = Profile.from_totals(totals, study)
        formula, empty = study.parsed, cells_left_out(whole, self._profile)
        left_out = {design.names.index(name) for name in (empty.aliased if empty else ())}
        # Strata, or the sites' own baselines, may already tell the variable's levels apart.
        by_site = formula.by_site or study.site_model == "fixed"
        in_strata = self._factor.subject in (factor.name for factor in formula.strata)
        if in_strata or (by_site and not within_sites):
            left_out.update(design.term_columns[self._factor.name])
        problem = Problem.whole(context, profile)
        return (
            problem.on([j for j in problem.columns if j not in left_out]) if left_out else problem
        )

    def _fitted(
        self, problem: Problem, patients: Ints, events: Ints | None
    ) -> Routine[Estimate | None]:
        """A variable whose model has no finite estimate does not cost the study its other fits."""
        study, cause = problem.context.study, ""
        binary = problem.family.binary
        if events is not None and not study.firth:
            for level, arm in np.argwhere((events == 0) | (binary & (events == patients))).tolist():
                who = "every" if events[level, arm] else "no"
                cause = f"{who} patient with {self._place(level, arm)} has the event. Merge levels"
                cause += ", or use firth" * (binary and not (study.site_model or study.sandwich))
        method = method_of(study)
        try:
            with fitting_advice(study):
                if not cause:
                    fit = both(method.errors.prepare(problem), method.estimate(problem))
                    return (yield from fit)[1]
        except FitError as error:
            cause = str(error).rstrip(".")
        except InputError as error:
            raise InputError(f"in the model for the subgroups of {self._name}: {error}") from None
        self.warnings.append(f"The subgroups of {self._name} have no estimates: {cause}.")
        return None

    def _effects(self, found: Estimate) -> tuple[list[dict[str, Any]], ChiSquared | None]:
        """The reference level has the treatment's coefficient, and each other adds its own."""
        design, rows = found.problem.context.design, found.rows
        place = {row.term: i for i, row in enumerate(rows)}

        def places(*factors: Factor) -> list[int]:
            (term,) = (t for t in design.formula.terms if set(t.factors) == set(factors))
            return [place[design.names[j]] for j in design.term_columns[term.name]]

        main, products = places(self._arm), places(self._arm, self._factor)
        effects = [self._effect(found, at) for at in (main, *([*main, j] for j in products))]
        block = found.covariance[np.ix_(products, products)]
        test = wald_test("", [rows[j] for j in products], block)
        return effects, ChiSquared(**test.model_dump(exclude={"term"})) if test else None

    def _effect(self, found: Estimate, at: Sequence[int]) -> dict[str, Any]:
        family, rows = found.problem.family, found.rows
        error = math.sqrt(max(found.covariance[np.ix_(at, at)].sum(), 0))
        df = min((own for j in at if (own := rows[j].df) is not None), default=None)
        row = coefficient("", float(found.beta[list(at)].sum()), error, family.name, df)
        names = "estimate", "conf_low", "conf_high"
        scaled = (getattr(row, key) for key in family.ratio_keys or names)
        shown = dict(zip(names, scaled, strict=True))
        return shown | {"std_error": error, "p_value": row.p_value, "coefficient": row.estimate}
