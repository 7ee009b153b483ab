"""The sections of a report on a treatment's effect."""

from fedlogit.report import effect_figures, treatment_effect
from fedlogit.report.analysis import Analysis
from fedlogit.report.document import Block, Facts, Paragraph, Picture, Section


def effect(analysis: Analysis, flow_chart: Picture | None) -> Section:
    found = analysis.found
    blocks: list[Block | None] = [
        treatment_effect.estimates(found),
        Paragraph(treatment_effect.assumption(found)),
        effect_figures.curves(found),
        treatment_effect.at_times(found),
        Facts(treatment_effect.facts(found)),
        flow_chart,
    ]
    return Section("The effect", blocks)


def comparability(analysis: Analysis) -> Section | None:
    if not (found := analysis.found).effect:
        return None
    lesson = (
        "A patient's propensity score is their fitted chance of being treated. Weights that are "
        "made from it should leave the arms alike in every confounder, at a cost in precision that "
        "the effective sample size shows."
    )
    blocks: list[Block | None] = [
        Paragraph(analysis.lesson(lesson)),
        treatment_effect.characteristics(found),
        effect_figures.balance(found),
        treatment_effect.balance(found),
        effect_figures.overlap(found),
        treatment_effect.sizes(found),
    ]
    return Section("Are the arms comparable?", blocks)
