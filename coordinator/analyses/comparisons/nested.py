"""The likelihood ratio test between two analyses of a plan, from their results."""

from collections.abc import Iterator
from dataclasses import replace

from fedlogit.common.base.spelling import hint, listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import unlabelled
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.formula import Term, parse
from fedlogit.common.models.base import ChiSquared
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.plans.variations import on_rows_of
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study


class RatioTest(ChiSquared):
    smaller: str
    larger: str


def planned_tests(outcome: PlanOutcome) -> dict[str, RatioTest | str]:
    """Each of the plan's own tests, or why it has no result."""
    found: dict[str, RatioTest | str] = {}
    for name, pair in outcome.plan.likelihood_ratio_tests.items():
        try:
            found[name] = likelihood_ratio_test(outcome, *pair)
        except InputError as error:
            found[name] = str(error)
    return found


def likelihood_ratio_test(outcome: PlanOutcome, first: str, second: str) -> RatioTest:
    """The two may be given in either order."""
    results = {name: _result(outcome, name) for name in (first, second)}
    smaller, larger = sorted((first, second), key=lambda name: len(results[name].coefficients))
    small, large, both = results[smaller], results[larger], f"{quoted(first)} and {quoted(second)}"
    for difference in _other_rows(small, large, _study(outcome, smaller), _study(outcome, larger)):
        raise InputError(f"{both} are not fitted to the same rows: {difference}")
    for difference in _not_nested(small, large, quoted(smaller)):
        raise InputError(f"{both} are not nested: {difference}")
    assert small.aic is not None and large.aic is not None
    # The deviances of a linear or a negative binomial model are not on the likelihood's scale.
    df = len(large.coefficients) - len(small.coefficients)
    statistic = max(small.aic - large.aic + 2 * df, 0)
    p_value = chi_squared_tail(statistic, df)
    return RatioTest(statistic=statistic, df=df, p_value=p_value, smaller=smaller, larger=larger)


def _result(outcome: PlanOutcome, name: str) -> StudyResult:
    if name not in outcome.analyses:
        raise InputError(f"the plan has no analysis {quoted(name)}{hint(name, outcome.analyses)}")
    if (found := outcome.analyses[name].result) is None:
        raise InputError(f"the analysis {quoted(name)} has no result")
    improper = {
        "it is penalised by firth": found.firth,
        "it has a penalty": found.penalty,
        "it pools several imputations": found.imputation,
        "its robust or cluster errors do not trust the likelihood": found.robust,
        "it has noise for privacy": found.privacy,
        "select chose its terms from the same rows": found.selection,
        "it is fitted by REML, which cannot compare fixed effects": found.reml_criterion
        is not None,
        "it is not one fit by maximum likelihood": found.method != "glore" or found.aic is None,
    }
    for why in (why for why, holds in improper.items() if holds):
        raise InputError(f"{quoted(name)} has no proper likelihood for a ratio test: {why}")
    return found


def _study(outcome: PlanOutcome, name: str) -> Study:
    """As it was run: a variation keeps the rows of the analysis that it varies."""
    study, revision = outcome.plan.analyses[name], outcome.analyses[name].revision
    varied = outcome.revisions[revision - 1].variations.get(name)
    approved = outcome.plan.analyses.get(varied or "")
    return on_rows_of(study, approved) if approved else study


def _other_rows(small: StudyResult, large: StudyResult, *studies: Study) -> Iterator[str]:
    """If one analysis's rows are among the other's and are as many, they are the same."""
    if {*small.sites} != {*large.sites}:
        yield "their sites differ"
    if {*studies[0].conditions} != {*studies[1].conditions}:
        yield "their `include` differs"
    if small.weights != large.weights:
        yield "their weights differ"
    ours, theirs = ({n.name for n in study_needs(own) if not n.optional} for own in studies)
    entries = unlabelled(small.variables), unlabelled(large.variables)
    shared = sorted({n.name for n in study_needs(studies[0])} & {*entries[0], *entries[1]})
    for name in shared:
        if entries[0].get(name) != entries[1].get(name):
            yield f"they read {quoted(name)} by different entries under `variables`"
    advice = f"Give both `complete_cases` with {listed(sorted(ours ^ theirs))}"
    if small.n != large.n:
        yield f"one has {small.n} and the other {large.n}. {advice}"
    if not (ours <= theirs or theirs <= ours) and (small.dropped.rows, large.dropped.rows) != (
        0,
        0,
    ):
        yield f"each needs a column that the other does not. {advice}"


def _not_nested(small: StudyResult, large: StudyResult, name: str) -> Iterator[str]:
    ours, theirs = parse(small.formula), parse(large.formula)
    kinds = [each.site_effects.kind if each.site_effects else None for each in (small, large)]
    unlike = {
        "families": small.family != large.family,
        "outcomes": ours.outcome != theirs.outcome,
        "offsets": {*ours.offsets} != {*theirs.offsets},
        "strata": ({*ours.strata}, ours.by_site) != ({*theirs.strata}, theirs.by_site),
        "site effects or random intercepts": kinds[0] != kinds[1] or ours.group != theirs.group,
        "intervals for the baseline hazard": _intervals(small) != _intervals(large),
    }
    yield from (f"their {what} differ" for what, differ in unlike.items() if differ)
    if ours.intercept and not theirs.intercept:
        yield f"only {name} has an intercept"
    for term in ours.terms:
        if not any(_spans(other, term) for other in theirs.terms):
            yield f"only {name} has the term {quoted(term.name)}"
    if len(small.coefficients) == len(large.coefficients):
        yield "neither has a coefficient more than the other"


def _intervals(found: StudyResult) -> object:
    return found.baseline and [(each.starts, each.stops) for each in found.baseline.strata]


def _spans(large: Term, small: Term) -> bool:
    """A spline has the straight line in it, and a reference level changes no fit."""

    def plain(factor: Factor) -> Factor:
        return replace(factor, kind="column", order=()) if factor.kind == "C" else factor

    wanted = {*map(plain, small.factors)}
    offered = (f.inner[0] if f.kind == "rcs" and f not in wanted else f for f in large.factors)
    return wanted == {*map(plain, offered)}
