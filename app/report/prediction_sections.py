"""The sections of a report that say how well a model predicts."""

from dataclasses import replace

from fedlogit.report import content, inference, penalty, penalty_plots, performance, plots
from fedlogit.report.analysis import Analysis
from fedlogit.report.document import Facts, Gallery, Paragraph, Section, sentences

_MEANINGS = {
    "AUC": "How often a patient with the event gets a higher risk than one without. "
    "0.5 is chance and 1 is perfect.",
    "Hosmer-Lemeshow": "A small p suggests that predicted and observed rates differ. "
    "With many patients, even a slight difference gives a small p.",
    "Brier score": "The mean squared error of the risks; lower is better. "
    "Scaled, 0 is no better than giving everyone the overall rate, and 1 is perfect.",
    "Calibration intercept": "Ideally 0. Above 0, the predictions are too low overall.",
    "Calibration slope": "Ideally 1. Below 1, the predictions are too extreme.",
    "Observed / expected": "Ideally 1. Above 1, the model predicts less than was seen.",
}


def performance_of(analysis: Analysis) -> Section | None:
    found = analysis.found
    if not analysis.is_model or (analysis.brief and not analysis.is_for_prediction):
        return None
    if not (lines := performance.performance(found)):
        return None
    if inference.is_validation(found):
        fair = "If these records played no part in making the model, this is a fair test of it."
        said = Paragraph(fair, performance.verdict(found))
    else:
        said = Paragraph(
            sentences(
                "Measured on the records that the model was fitted to, which flatters it.",
                not (found.extension or found.site_effects or found.group_effects or found.privacy)
                and "The calibration intercept and slope, above all, come out near ideal whatever "
                "the model's worth.",
                "Validate it on other patients before clinical use.",
            )
        )
    pictures = Gallery(list(filter(None, (plots.roc(found), plots.calibration(found)))))
    decisions = plots.decisions(found), content.decision_curve(found)
    return Section("How well it predicts", [said, pictures, Facts(lines, _MEANINGS), *decisions])


def held_out(analysis: Analysis) -> Section | None:
    found = analysis.found
    if not found.cross_validation:
        return None
    said = sentences(
        "Each record was predicted by a fit that had not seen it, which is a fairer test.",
        found.cross_validation.selection_repeated is False
        and "The predictors were chosen on all the records, so it is still optimistic.",
    )
    facts = Facts(performance.cross_validation(found), {} if found.evaluation else _MEANINGS)
    return Section("On held-out records", [Paragraph(said), facts])


def recalibrated(analysis: Analysis) -> Section | None:
    if not (table := content.recalibrated(analysis.found)):
        return None
    said = (
        "It has been fitted to these records, and needs validating in its turn. Recalibration "
        "does not improve a model's ranking of patients."
    )
    title = f"Coefficients before and after recalibration, {inference.scale(analysis.found)}"
    return Section("The model, recalibrated", [Paragraph(said), replace(table, title=title)])


def selection(analysis: Analysis) -> Section | None:
    if not (table := content.selection(analysis.found)):
        return None
    said = Paragraph("Each step added the term that best predicted records held out of the fit.")
    return Section("How the predictors were chosen", [said, table, plots.selection(analysis.found)])


def strength(analysis: Analysis) -> Section | None:
    found = analysis.found
    if not (found.penalty and (table := penalty.path(found))):
        return None
    said = Paragraph("Of these strengths, the one that best predicted held-out records was kept.")
    pictures = penalty_plots.pictures(found, found.penalty)
    return Section("How the penalty was chosen", [said, *pictures, table])
