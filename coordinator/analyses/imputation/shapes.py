"""Which incomplete numbers are too unlike a normal number to be drawn as one."""

from dataclasses import replace

from fedlogit.common.queries.imputation import Shapes
from fedlogit.common.studies.features import MATCHING
from fedlogit.common.studies.imputation import SHAPES, Coded
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.engine.routine import Context, Routine

# With a bound this many SDs from the mean, a normal draw would cross it once in a hundred times.
_NEAR_BOUND = 2.33
# Whole numbers with a smaller SD than this take only a handful of values.
_COARSE_SD = 3.0


def _numbers(context: Context, gaps: Gaps) -> list[Coded]:
    """A study that began without matching must go on as it began, so it has none."""
    able = MATCHING in context.features
    return [v for v in gaps.plan.variables if able and v.name in gaps.missing and not v.shares]


def for_checks(context: Context, gaps: Gaps) -> Gaps:
    """Filled from the pooled distribution, a site in another unit would look like the others."""
    return replace(gaps, plan=gaps.plan.matching({v.name for v in _numbers(context, gaps)}))


def with_shapes(context: Context, gaps: Gaps) -> Routine[Gaps]:
    if not (numbers := _numbers(context, gaps)):
        return gaps
    names = [variable.name for variable in numbers]
    totals = yield from context.ask(Shapes(names=names))
    matched, unmatched = set(), []
    for place, variable in enumerate(numbers):
        own = totals[place * len(SHAPES) : (place + 1) * len(SHAPES)]
        abrupt, negative, fractional, few_donors = map(bool, own)
        near_zero = not negative and variable.centre < _NEAR_BOUND * variable.scale
        if abrupt or near_zero or (not fractional and variable.scale < _COARSE_SD):
            matched.add(variable.name)
            unmatched += [variable.name] * few_donors
    return replace(gaps, plan=gaps.plan.matching(matched), unmatched=tuple(unmatched))
