"""The first exchange: which predictors have gaps, and how each is to be modelled."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, islice

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.steps import COMPARISONS
from fedlogit.common.queries.imputation import Survey
from fedlogit.common.studies.imputation import SURVEYED, Coded, Completion, Plan
from fedlogit.common.studies.profile import moments
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.routine import Context, Routine

# A variable needs this share of the rows, and this many more of them than its regression has terms.
_LEAST_SHARE, _SPARE_ROWS = 0.1, 10
_INSTEAD = "Take it out of the formula or of `auxiliary`, or list it in `complete_cases`"


@dataclass(frozen=True)
class Gaps:
    plan: Plan
    #: By incomplete predictor: its missing values, and the sites that have none of its values.
    missing: dict[str, int]
    absent: dict[str, int]
    #: The variables that call for matching, of which some site has too few values for it.
    unmatched: tuple[str, ...] = ()

    @property
    def rough(self) -> Completion:
        return Completion(kind="rough", plan=self.plan)


def _levels(study: Study, name: str) -> tuple[str, ...]:
    return (study.variables[name].levels or ()) if name in study.variables else ()


def survey(context: Context) -> Routine[Gaps]:
    study = context.study
    names = (*study.parsed.predictors, *study.auxiliary)
    pairs = list(combinations(names, 2))
    totals, sizes = iter((yield from context.ask(Survey()))), Survey.widths(study)
    n = int(next(totals))
    found = {name: list(islice(totals, size)) for name, size in zip(names, sizes, strict=True)}
    missing = {name: n - int(own[0]) for name, own in found.items() if own[0] < n}
    coded = [_coded(context, name, n, own) for name, own in found.items()]
    coded.sort(key=lambda v: (v.incomplete, v.incomplete and not v.shares, missing.get(v.name, 0)))
    coded = [v.model_copy(update={"auxiliary": v.name in study.auxiliary}) for v in coded]
    coded.sort(key=lambda v: v.auxiliary)
    plan = Plan(variables=tuple(coded))
    for variable, start in plan.incomplete:
        if variable.incomplete and n - missing[variable.name] < start + _SPARE_ROWS:
            raise _nearly_all(variable.name)
    for (one, other), together in zip(pairs, totals, strict=True):
        if n and not together:
            raise InputError(
                f"no row has both {quoted(one)} and {quoted(other)}, so nothing tells how they "
                "go together; take one of them out of the formula"
            )
    absent = {name: int(found[name][1]) for name in missing}
    return Gaps(
        plan, {k: count for k, count in missing.items() if k not in study.auxiliary}, absent
    )


def _nearly_all(name: str) -> InputError:
    return InputError(
        f"{quoted(name)} is missing in nearly every row, which leaves too little to impute it "
        f"from. {_INSTEAD}"
    )


def _coded(context: Context, name: str, n: int, totals: list[Fraction]) -> Coded:
    observed, _, beyond_0_1, beyond_1_2, fractional = map(int, totals[: len(SURVEYED)])
    sums, incomplete = totals[len(SURVEYED) :], observed < n
    if incomplete and not observed:
        raise InputError(
            f"{quoted(name)} is missing in every row of every site, or no site has such a column, "
            "so it cannot be imputed. Check its name, or take it out of the study"
        )
    if observed < _LEAST_SHARE * n:
        raise _nearly_all(name)
    steps = list(_steps_on(context.study, name))
    if levels := _levels(context.study, name):
        counts, low = [int(count) for count in sums], 0
    elif (beyond_0_1 and beyond_1_2) or {np.log, np.log1p, np.sqrt}.intersection(steps):
        (mean,), (sd,) = moments(sums[:1], sums[1:], observed)
        if (incomplete or name in context.study.auxiliary) and not sd:
            raise InputError(f"{quoted(name)} has the same value wherever it is not missing")
        if incomplete and {np.equal, np.not_equal}.intersection(steps):
            raise InputError(
                f"the formula asks whether {quoted(name)} equals a value, which an imputed "
                "measurement never does. Give it `levels`, or list it in `complete_cases`"
            )
        rounded = not fractional and any(step in COMPARISONS.values() for step in steps)
        return Coded(name=name, incomplete=incomplete, centre=mean, scale=sd or 1, rounded=rounded)
    else:
        low = int(beyond_0_1 > 0)
        higher = int(sums[0]) - low * observed
        counts, levels = [observed - higher, higher], (str(low), str(low + 1))
    for level, count in (
        zip(levels, counts, strict=True) if incomplete or name in context.study.auxiliary else ()
    ):
        if not count:
            raise InputError(f"{quoted(name)} is never {quoted(level)} where it is not missing")
        # The profile would count the imputed ones too.
        cell = f"where {quoted(name)} is {quoted(level)}"
        pooled = Pooled(rows=n, terms=1, smallest_cell=count, smallest_cell_name=cell)
        check_pooled(context.rules, pooled)
    shares = tuple(count / max(observed, 1) for count in counts)
    return Coded(name=name, incomplete=incomplete, shares=shares, centre=low)


def _steps_on(study: Study, name: str) -> Iterator[object]:
    factors = (*study.parsed.factors, *study.parsed.offsets)
    return (step for factor in factors if name in factor.variables for step in factor.steps)
