"""An analysis in the words of someone who is no statistician: what it does, and what would leave.

Each table has a test and its words on one line, so a further kind of analysis adds a line. The
words may hold the fields of `_fields`, and any key of the study as `{study.key}`.
"""

# ruff: noqa: E501

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.cox import needs_grid, shares_baseline
from fedlogit.common.studies.design import imputable, study_needs
from fedlogit.common.studies.study import Study
from fedlogit.federation.operating.site_view import settings
from fedlogit.worker.disclosure.gate import definition

Table = Sequence[tuple[Callable[[Study], object], str]]

# fmt: off
#: The first that fits begins the sentence.
_JOBS: Table = (
    (lambda s: s.describe, "Tabulate counts, means and quartiles of {columns}"),
    (lambda s: s.effect and len(s.parsed.predictors) < 2, "Estimate the effect of {study.treatment} on {outcome}"),
    (lambda s: s.effect, "Estimate the effect of {study.treatment} on {outcome}, allowing for {confounders}"),
    (lambda s: s.survival and not s.parsed.predictors, "Draw a curve of the time to an event, {outcome}"),
    (lambda s: s.survival, "Draw curves of the time to an event, {outcome}, by {predictors}"),
    (lambda s: s.validation, "Measure how well a given model predicts {outcome} from {predictors}"),
    (lambda s: s.extend, "Add a marker to a published model, to predict {outcome} from {predictors}"),
    (lambda s: s.select, "Choose which of {predictors} best predict {outcome}"),
    (lambda s: not s.parsed.predictors, "Estimate the overall level of {outcome}"),
    (lambda s: s.family == "binomial", "Estimate how the chance of {outcome} depends on {predictors}"),
    (lambda s: s.family in ("poisson", "negative-binomial"), "Estimate how the rate of {outcome} depends on {predictors}"),
    (lambda s: s.family == "gaussian", "Estimate how the average of {outcome} depends on {predictors}"),
    (lambda s: s.family == "cox", "Estimate how the time until {outcome} depends on {predictors}"),
    (lambda s: s.family == "ordinal", "Estimate how the chance of a higher {outcome} depends on {predictors}"),
    (lambda s: s.family == "multinomial", "Estimate how the chance of each kind of {outcome} depends on {predictors}"),
    (lambda s: True, "Estimate how {outcome} depends on {predictors}"),
)
#: Each that fits is added to it.
_CLAUSES: Table = (
    (lambda s: s.effect and s.estimator in (None, "weighting"), "by weighting patients so that the two arms are alike"),
    (lambda s: s.estimator == "standardisation", "by predicting each patient's outcome in both arms"),
    (lambda s: s.estimator == "doubly-robust", "both by weighting patients and by predicting their outcome in each arm"),
    (lambda s: s.estimand == "att", "for patients like the treated"),
    (lambda s: s.estimand == "overlap", "for patients who could well be in either arm"),
    (lambda s: s.truncate, "with no weight above {study.truncate:g}"),
    (lambda s: s.include, "among patients with {conditions}"),
    (lambda s: s.sites, "at {sites} only"),
    (lambda s: any(len(t.factors) > 1 for t in s.parsed.terms), "letting one effect vary with another"),
    (lambda s: any(f.kind == "rcs" for f in s.parsed.factors), "with curves in place of straight lines"),
    (lambda s: s.site_model == "fixed" or s.parsed.by_site, "with a baseline for each site"),
    (lambda s: s.site_model == "random", "allowing for chance differences between sites"),
    (lambda s: s.group, "allowing for chance differences between the groups of {study.group}"),
    (lambda s: s.parsed.strata, "comparing only patients with the same {strata}"),
    (lambda s: s.times, "with the numbers at the times {times}"),
    (lambda s: s.weights, "counting each row as often as {study.weights} says"),
    (lambda s: s.cluster, "allowing for rows that share the same {study.cluster}"),
    (lambda s: s.robust and not s.cluster, "with cautious margins of error"),
    (lambda s: s.firth, "with a correction for rare outcomes"),
    (lambda s: s.penalty == "lasso", "shrinking the effects and dropping weak ones (the lasso)"),
    (lambda s: s.penalty == "ridge", "shrinking the effects (ridge)"),
    (lambda s: s.subgroups, "and the effect of {study.treatment} in each group by {subgroups}"),
    (lambda s: s.crude, "and also for each of these alone"),
    (lambda s: s.periods, "and also for each period of follow-up"),
    (lambda s: s.impute, "filling in missing values {study.impute} times"),
    (lambda s: s.auxiliary, "with the help of {auxiliary}"),
    (lambda s: s.cross_validate == "rows", "testing the model on patients who were set aside"),
    (lambda s: s.folds == "sites", "testing the model on each site in turn"),
    (lambda s: s.method == "explorer", "keeping it up to date as patients are added"),
    (lambda s: s.half_life, "counting a patient half as much for every {study.half_life:g} days since their {study.date}"),
    (lambda s: s.private, "with noise added for privacy"),
)
#: What leaves beside the masked sums that every analysis sends.
_LEAVES: Table = (
    (lambda s: s.describe, "For tables, the number of patients in each category and in each range of a number."),
    (lambda s: s.parsed.unplaced, "To place a curve, the number of patients in each range of its column."),
    (lambda s: s.evaluate and not (s.describe or s.survival or s.effect), "To judge a model, counts and sums by range of its predictions."),
    (lambda s: s.impute, "To fill in missing values, sums that say how the columns go together. The values stay here."),
    (lambda s: s.auxiliary, (
        "The sums also cover {auxiliary}, which the model leaves out but which help to fill in "
        "missing values: their counts, and their products with other columns.")),
    (lambda s: s.folds == "rows", "To test a model, the same sums over random parts of the patients."),
    (lambda s: s.chooses_strength, "To choose how far to shrink a model, its sums at up to 50 strengths."),
    (lambda s: s.impute and s.cross_validate, "To test a model, missing values are filled in again without each part of the patients, with the same sums."),
    (lambda s: s.effect, (
        "For a treatment's effect, each arm's sums of every column with and without weights, and its number of patients "
        "in each tenth of the chance of being treated. Those numbers can be small. No patient's chance or weight leaves, "
        "and with a min_cell this site refuses if one patient has over a fifth of an arm's weight.")),
    (lambda s: s.survival or (s.effect and s.family == "cox"), (
        "For curves, the numbers of events and of patients whose follow-up ended, and their summed times, in "
        "intervals between round times. An interval has at least min_cell events in a group, or none. "
        "No patient's time leaves, though the numbers can show that one patient's follow-up ended in an interval.")),
    (lambda s: s.survival or (s.effect and s.family == "cox"), "To choose those intervals, a yes or no on whether each has enough events at all sites together."),
    (lambda s: s.parsed.outcome.kind == "Surv" and not s.describe, "To catch another unit of time at one site, a rounded average of its times."),
    (lambda s: get_family(s.family).further_sums and not (s.survival or s.effect), "For the {study.family} family, the sums include {further_sums}."),
    (needs_grid, "The number of events in each interval of a grid of round times, which has several or none."),
    (shares_baseline, (
        "For one baseline, the time at risk in each interval, in all and weighted by each column. "
        "For a category with very few patients, that can narrow down when one of them left.")),
    (lambda s: s.group, (
        "The number of groups by {study.group}, and sums over all of them that weight each by its size. "
        "No id leaves, but the averages of a group whose size no other has could be worked out.")),
    (lambda s: s.site_model == "random" and get_family(s.family).linear, (
        "Sums that weight each site by its size. With few sites, each one's size and averages could "
        "be worked out from them, though not its name.")),
    (lambda s: s.subgroups, "For subgroups, the patients and events in each arm of each group, and a model's sums over those who have a value of each of {subgroups}."),
    (lambda s: s.by == "site", "A table by site shows this site's own counts, means and quartiles."),
    (lambda s: s.describe and s.weights, "For a weighted table, the same counts and sums, with each row counted as often as {study.weights} says."),
    (lambda s: s.sandwich or s.effect, "For margins of error, sums of the squared errors of a model."),
    (lambda s: s.private, (
        "Noise is added, with an epsilon of {study.epsilon:g} for a whole analysis. The larger that is, "
        "the less the noise hides: at 1 it hides a patient well, and at 10 hardly.")),
    (lambda s: not s.private, (
        "To catch another unit at one site, the sums include the rounded count, mean and SD of "
        "numeric columns over all patients here, also those whom an analysis leaves out.")),
    (lambda s: s.is_online, "Whenever patients are added here, the totals over those patients can be worked out."),
    (lambda s: s.is_online and s.site_effects, (
        "This site's own baseline is not sent. The totals over added patients still show roughly how "
        "often the outcome occurs here, and over time the averages of the site's columns.")),
    (lambda s: s.half_life, (
        "The sums weight each patient by {study.date}, and include the rounded total of those weights. "
        "No date leaves, but the totals show roughly how recent added patients are.")),
    (lambda s: s.is_online and (s.site_effects or s.half_life), "With added patients, sums that say whether their predicted risks were too extreme."),
    (lambda s: s.share_predictions, "Each patient's predicted risk goes to the other sites."),
    (lambda s: s.folds == "sites", "The coordinator can work out this site's own totals."),
)
#: Keys that the tables speak of, or that change nothing for a patient. Any other key is spelled
#: out at the end of the sentence, so that nothing is approved unseen.
_TOLD = {
    "effect", "estimator", "estimand", "truncate",
    "treatment", "subgroups", "by", "p_values", "contrasts",
    "condition_labels", "half_life", "date",
    "name", "formula", "method", "family", "variables", "weights", "complete_cases", "include",
    "start", "firth", "site_effects", "robust", "cluster", "crude", "periods", "impute", "prior_variance",
    "evaluate", "share_predictions", "threshold", "cross_validate", "cv_folds", "seed", "sites",
    "key_holders", "wait_for_all", "deadline_hours", "skip_refusals", "select", "extend",
    "validation", "describe", "survival", "times", "epsilon", "delta", "plan", "auxiliary", "penalty", "strength",
}
# fmt: on


def sentence(study: Study) -> str:
    others = {key: value for key, value in definition(study).items() if key not in _TOLD}
    clauses = [*_fitting(_CLAUSES, study), *(f"with {line}" for line in settings(others))]
    return ", ".join([next(_fitting(_JOBS, study)), *clauses]) + "."


def what_leaves(studies: Iterable[Study], sites: Sequence[str]) -> list[str]:
    """`sites` are those of an analysis that names none."""
    studies = list(studies)
    counts = {len(study.sites or sites) - 1 for study in studies} or {len(sites) - 1}
    others, at_least = min(counts), "at least " * (len(counts) > 1)
    first = (
        "Counts and sums over these patients, and no record. They are masked, and can be read only "
        f"when added to those of {at_least}{others} other site{'s' * (others != 1)}."
    )
    if not others:
        first = "Counts and sums over these patients, and no record. Where this site is alone in "
        first += "an analysis, no mask hides them."
    return [first, *dict.fromkeys(line for study in studies for line in _fitting(_LEAVES, study))]


def patients(study: Study) -> Iterator[str]:
    needs, filled = study_needs(study), imputable(study)
    required = [need.name for need in needs if not (need.optional or need.name in filled)]
    everyone = "Every patient in this site's data"
    yield f"{everyone} who has a value of {listing(required)}." if required else f"{everyone}."
    if filled:
        yield f"Patients who lack {listing(filled, 'or')} are used too, with that value filled in."
    yield from (f"Only those with {condition}." for condition in study.include)
    for need in needs:
        entry = need.variable
        if entry.out_of_range == "missing" and entry.range:
            yield "{} counts as missing unless it is from {:g} to {:g}.".format(
                need.name, *entry.range
            )
        if entry.missing:
            yield f"{need.name} counts as missing where it is {' or '.join(entry.missing)}."


def columns(studies: Iterable[Study]) -> dict[str, str | None]:
    """Each with the analyst's label for it. The label never stands in for the column's own name."""
    found: dict[str, str | None] = {}
    for need in (need for study in studies for need in study_needs(study)):
        found[need.name] = found.get(need.name) or need.variable.label
    return found


def listing(names: Iterable[str], word: str = "and") -> str:
    *first, last = list(names) or ["nothing"]
    return f"{', '.join(first)} {word} {last}" if first else last


def _fitting(table: Table, study: Study) -> Iterator[str]:
    fields = _fields(study)
    return (words.format_map(fields) for fits, words in table if fits(study))


def _spoken(factor: Factor) -> str:
    """Arithmetic and cut-offs are shown, since the risk is in them."""
    if factor.kind == "rcs":
        return _spoken(factor.inner[0])
    if factor.kind == "Surv":
        *times, event = map(_spoken, factor.inner)
        return f"{event} (timed by {listing(times)})"
    name = factor.subject
    return name[2:-1] if factor.kind == "arithmetic" and name.startswith("I(") else name


def _fields(study: Study) -> Mapping[str, object]:
    formula = study.parsed
    outcome = _spoken(formula.outcome)
    predictors = listing(dict.fromkeys(map(_spoken, (*formula.factors, *formula.offsets))))
    return {
        "study": study,
        "further_sums": get_family(study.family).further_sums,
        "outcome": outcome,
        "confounders": listing(
            dict.fromkeys(_spoken(f) for f in formula.factors if study.treatment not in f.variables)
        ),
        "predictors": predictors,
        "columns": f"{outcome}, {predictors}, by {study.by}"
        if study.by
        else f"{predictors}, by {outcome}",
        "auxiliary": listing(study.auxiliary),
        "subgroups": listing(map(_spoken, study.subgroup_factors)),
        "strata": listing(map(_spoken, formula.strata)),
        "times": listing(f"{time:g}" for time in study.times),
        "conditions": listing(study.include),
        "sites": listing(study.sites or ()),
    }
