"""The report of one result, section by section.

To add a section to every format, write a function like those here and put it in `SECTIONS`. It is
called for every kind of result, and gives None where it has nothing to say.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from fedlogit.common.studies.results import StudyResult
from fedlogit.report import (
    comparisons,
    content,
    cox,
    curves,
    effect_sections,
    flow,
    forest,
    imputation,
    inference,
    manuscript,
    methods,
    naming,
    plots,
    prediction_sections,
    print_figures,
    subgroup_figure,
    survival,
    survival_figure,
    table_one,
    treatment_effect,
)
from fedlogit.report.analysis import Analysis
from fedlogit.report.document import (
    Block,
    Bullets,
    Document,
    Facts,
    Gallery,
    Paragraph,
    Picture,
    Section,
    document,
    sentences,
    today,
)
from fedlogit.report.numbers import count, fixed
from fedlogit.report.rehearsal import banner


def report(found: StudyResult) -> Document:
    study = "" if found.study == "study" else f"study {found.study}"
    parts = filter(None, (kind(found), study, f"report of {today()}"))
    return document(
        title(found),
        " \N{MIDDLE DOT} ".join(parts),
        blocks(Analysis(found)),
        banner(found.warnings),
    )


def blocks(analysis: Analysis) -> list[Block | None]:
    return [section(analysis) for section in SECTIONS]


def title(found: StudyResult) -> str:
    if found.description:
        return "Table 1"
    if found.effect:
        return treatment_effect.title(found)
    if found.curves:
        by = survival.grouping(found)
        return survival.heading(found) + f" by {by}" * bool(by)
    opening = "Evaluation of a model" if found.method == "validation" else "A model"
    opening = "Validation of a model" if inference.is_validation(found) else opening
    return f"{opening} for {naming.subject(found)}"


def kind(found: StudyResult) -> str:
    if found.effect:
        return treatment_effect.kind(found)
    no_model = found.description or found.curves
    return f"Sites: {', '.join(found.sites)}" if no_model else content.heading(found)


def headline(analysis: Analysis) -> Facts | None:
    found, about = analysis.found, inference.about(analysis.found)
    if analysis.brief or found.description:
        return None
    lines = [
        ("Records used", about + count(found.total_weight or found.n)),
        ("With the event", "" if found.events is None else about + count(found.events)),
        ("Sites", str(inference.site_count(found)) if found.sites else ""),
        ("Concordance", fixed(found.concordance, 3)),
        ("AUC", fixed(found.auc, 3)),
        ("Cross-validated AUC", fixed(cv.auc, 3) if (cv := found.cross_validation) else ""),
    ]
    return Facts([line for line in lines if line[1]], headline=True)


def warnings(analysis: Analysis) -> Section:
    found, doubts = analysis.found, []
    if found.posterior and not (found.posterior.settled or inference.has_ended(found)):
        doubts.append("The model has not settled: these numbers will change as sites report.")
    elif not (found.converged or found.posterior or found.method == "validation"):
        doubts.append("The fit did not converge. Do not rely on these numbers.")
    return Section("Warnings", [Bullets([*doubts, *found.warnings])], "warnings")


def patients(analysis: Analysis) -> Section | None:
    if not (found := analysis.found).description:
        return None
    table = replace(table_one.table_one(found), title="Characteristics of the patients")
    return Section("The patients", [table, flow_chart(found)])


def survival_curves(analysis: Analysis) -> Section | None:
    if not (found := analysis.found).curves:
        return None
    chart = flow_chart(found) if found.include else None
    figures, tables = survival_figure.pictures(found), (survival.by_group, survival.at_times)
    facts = Facts(survival.facts(found))
    return Section("Survival", [facts, chart, *figures, *(table(found) for table in tables)])


def effect_of_treatment(analysis: Analysis) -> Section | None:
    if not (found := analysis.found).effect:
        return None
    return effect_sections.effect(analysis, flow_chart(found) if found.include else None)


def model_and_data(analysis: Analysis) -> Section | None:
    if not analysis.is_model:
        return None
    found = analysis.found
    firth = (
        "Firth's correction was used, which reduces bias and keeps estimates finite when events "
        "are few."
    )
    shrunk = (
        "A penalty shrank the effects towards none, which usually improves predictions for new "
        "patients. Shrunken effects have no intervals or tests."
    )
    said = Paragraph(sentences(_origin(analysis), found.firth and firth, found.penalty and shrunk))
    # Where nobody was ineligible, the line on rows says all that the chart would.
    chart = None if analysis.brief and not found.include else flow_chart(found)
    return Section("The model and its data", [said, Facts(content.facts(found)), chart])


def _origin(analysis: Analysis) -> str:
    found, last = analysis.found, "reflects each site's records as of its last contribution."
    if inference.is_validation(found):
        return "The coefficients were given in advance and were not fitted to these records."
    if found.method == "validation":
        return "The coefficients are those of an EXPLORER model, which was fitted to these records."
    if inference.has_ended(found):
        return f"The study has ended. Its last model {last}"
    if found.method == "explorer":
        return f"The model learns as sites report, so it {last}"
    if found.extension:
        return (
            "The model combines the sites' records with what an external model says about its own "
            "predictors. If that model does not hold for these patients, its bias carries over."
        )
    if imputation.table(found):
        return (
            "Missing predictors were imputed at the sites, and the fits to all the sites' records "
            "were pooled."
        )
    if found.baseline:
        return "The baseline is on a grid of times, so the result is near Cox's, but not exact."
    if found.privacy:
        noise = "The sites added noise to their sums, and the intervals allow for it."
        return f"{noise} {inference.protection(found)}"
    return analysis.lesson(
        "The result is the same as if all the sites' records had been analysed together."
    )


def flow_chart(found: StudyResult) -> Picture | None:
    if not (boxes := flow.boxes(found)):
        return None
    hidden = "A count is hidden where it could single out a few patients."
    caption = hidden * any(box.n == "hidden" for box in boxes)
    parts = boxes, flow.outcomes(found)
    draw = partial(print_figures.flow_chart, *parts)
    return Picture("flow", "Flow chart of the records", caption, draw, ("flow_chart", parts))


def effects(analysis: Analysis) -> Section | None:
    if not (analysis.is_model and analysis.terms.effects):
        return None
    found, terms, ratio = analysis.found, analysis.terms, inference.ratio_name(analysis.found)
    of, same = ratio.removesuffix(" ratio"), "when the other predictors are the same."
    if of == "odds":
        meaning = (
            "An odds ratio above 1 goes with higher odds of the event, and one below 1 with lower "
            f"odds, {same}"
        )
    elif ratio:
        meaning = (
            f"A {ratio} above 1 goes with a higher {of}, and one below 1 with a lower {of}, {same}"
        )
    else:
        meaning = f"Each value is the difference in the mean of {naming.subject(found)} {same}"
    uncertain = f"An interval that includes {int(bool(ratio))} leaves the direction uncertain."
    has_intervals = found.coefficients[0].conf_low is not None
    lesson = sentences(
        meaning, has_intervals and uncertain, "These are associations, not proof of cause."
    )
    drawn = curves.curves(found, terms)
    span = (
        "A curve spans the values that are usual, judged by the mean and SD, any knots and the "
        "declared range. No patient's own value is known, so its ends may lie beyond the data."
    )
    tests = manuscript.joint_tests(found, terms)
    return Section(
        f"{ratio or 'effect'}s".capitalize(),
        [
            Paragraph(analysis.lesson(lesson)),
            _forest_plot(analysis),
            Gallery(drawn),
            Paragraph(span * bool(drawn), style="note"),
            tests and replace(tests, title="Tests of terms as a whole"),
        ],
    )


def _forest_plot(analysis: Analysis) -> Picture:
    found, terms, ratio = analysis.found, analysis.terms, inference.ratio_name(analysis.found)
    beside = next(iter(manuscript.beside(found, terms)), None)
    plot = forest.forest(found, terms, beside.rows(terms.effects) if beside else ())
    borrowed = found.method == "validation" and plot.rows[0].interval
    caption = sentences(
        beside
        and f"The numbers and blue squares are the {beside.against.lower()} model, and orange "
        f"circles {beside.meaning}.",
        plot.has_arrows and "An arrow means that the value or its interval goes beyond the scale.",
        any(row.per for row in plot.rows)
        and analysis.lesson(
            "The size of an effect \u201cper\u201d some rise depends on the unit, so it does not "
            "rank predictors."
        ),
        terms.note,
        not terms.design.intercept
        and "The model has no intercept, so a level without \u201cvs\u201d gives that level's own "
        f"{ratio.removesuffix(' ratio') or 'mean'}, not a comparison.",
        found.selection
        and "The predictors were chosen on these records, so the intervals are too narrow.",
        borrowed and "The intervals are those of the study that made the model.",
        (found.robust or found.cluster)
        and not borrowed
        and "The intervals rest on robust standard errors.",
    )
    parts = plot, ratio.capitalize() or "Difference", content.interval_name(found)
    draw = partial(print_figures.forest_plot, *parts)
    name = f"Forest plot of the {manuscript.measures(found)}"
    return Picture("forest", name, caption, draw, ("forest_table", parts))


def over_time(analysis: Analysis) -> Section | None:
    found = analysis.found
    if lines := cox.validation(found):
        return Section("Performance", [Facts([*content.family_statistics(found), *lines])])
    return Section("Are the hazards proportional?", [cox.hazard_tests(found), cox.by_period(found)])


def missing_values(analysis: Analysis) -> Section | None:
    if not (table := imputation.table(analysis.found)):
        return None
    said = (
        "Imputation keeps incomplete records. It assumes that whether a value is missing depends "
        "only on what is known. \u201cMissing information\u201d is the share of an estimate's "
        "variance that is due to the gaps."
    )
    return Section("Missing values", [Paragraph(said), table])


def between_sites(analysis: Analysis) -> Section | None:
    if not analysis.is_model:
        return None
    found = analysis.found
    fixed_effects = found.site_effects and found.site_effects.kind == "fixed"
    if analysis.brief and fixed_effects and not found.inconsistent:
        return None  # The facts and the methods have said it.
    return Section("Do the sites differ?", list(map(Paragraph, inference.between_sites(found))))


def external_model(analysis: Analysis) -> Section:
    return Section("What the external model adds", [content.comparison(analysis.found)])


def for_a_manuscript(analysis: Analysis) -> Section | None:
    found = analysis.found
    if found.description:
        return Section("Methods", [Paragraph(methods.of_table(found), style="methods")])
    if found.effect:
        return Section("Methods", [Paragraph(methods.of_effect(found), style="methods")])
    if found.curves:
        return Section("Methods", [Paragraph(methods.of_curves(found), style="methods")])
    if not analysis.is_model:
        return None
    terms, table = analysis.terms, None
    if terms.effects and found.method != "validation":
        name = manuscript.measures(found)
        table = replace(manuscript.effects(found, terms), title=name[0].upper() + name[1:])
    measured = analysis.is_for_prediction or not analysis.brief
    said = Paragraph(methods.of_model(found, terms, performance=measured), style="methods")
    return Section("For a manuscript", [said, table])


def shared(analysis: Analysis) -> Section | None:
    """A plan's report says this once, for all its analyses."""
    return None if analysis.brief else what_was_shared([analysis.found])


def what_was_shared(results: Sequence[StudyResult]) -> Section | None:
    if not (lines := list(dict.fromkeys(line for found in results for line in found.shared))):
        return None
    counts = set(map(inference.site_count, results))
    risks = any(found.evaluation and found.evaluation.shared_predictions for found in results)
    folds = (
        each
        for found in results
        for each in (found.selection, found.cross_validation, found.penalty)
    )
    by_site = counts != {1} and any(each and each.folds == "sites" for each in folds)
    lists = {frozenset(found.sites) for found in results}
    apart = sorted({min(a ^ b) for a in lists for b in lists if len(a ^ b) == 1})
    allowed = ", as their policies allowed."
    lead = sentences(
        risks and f"Each patient's predicted risk left the sites{allowed}",
        by_site and f"Leaving out one site at a time showed each site's own sums{allowed}",
        apart
        and f"Some analyses differ by one site ({', '.join(apart)}), so comparing them can show "
        "that site's own totals.",
    )
    said = sentences(
        not risks and "No patient's record left a site.",
        counts == {1} and "There was one site, so every total is that site's own.",
        1 in counts and len(counts) > 1 and "An analysis of one site shows that site's own totals.",
        not (by_site or 1 in counts)
        and "A masked sum can be read only as a total over several sites.",
        2 in counts
        and "With two sites, each can subtract its own part from a total and so learn the other's.",
        any(found.method == "explorer" for found in results)
        and "When only one site has news, the change in the model reflects that site's new "
        "records.",
    )
    return Section("What was shared", [Paragraph(said, lead), Bullets(lines)])


def contrasts(analysis: Analysis) -> Section | None:
    table = comparisons.contrasts(analysis.found, analysis.found.contrasts)
    return Section("Contrasts", [table]) if table else None


def progress(analysis: Analysis) -> Section | None:
    found = analysis.found
    if not analysis.is_model or (analysis.brief and found.converged and not found.posterior):
        return None
    tables = content.freshness(found), content.calibration_over_time(found)
    pictures = plots.drift(found), plots.convergence(found, analysis.terms)
    return Section("The model over time" if found.posterior else "Convergence", tables + pictures)


def coefficients(analysis: Analysis) -> Section | None:
    if not analysis.is_model:
        return None
    found = analysis.found
    name = f"Coefficients, {inference.scale(found)}"
    table = replace(content.coefficients(found, odds=False), title=name)
    return Section("Coefficients, for statisticians", [table, Facts(content.fit_statistics(found))])


SECTIONS: list[Callable[[Analysis], Block | None]] = [
    headline,
    warnings,
    patients,
    survival_curves,
    effect_of_treatment,
    effect_sections.comparability,
    model_and_data,
    effects,
    contrasts,
    subgroup_figure.section,
    over_time,
    missing_values,
    between_sites,
    external_model,
    prediction_sections.performance_of,
    prediction_sections.held_out,
    prediction_sections.recalibrated,
    prediction_sections.selection,
    prediction_sections.strength,
    for_a_manuscript,
    shared,
    progress,
    coefficients,
]
