"""A plan's results in the terminal."""

from collections.abc import Sequence

from fedlogit.common.base.spelling import printable
from fedlogit.common.plans.outcome import AnalysisOutcome, PlanOutcome
from fedlogit.coordinator.analyses.comparisons.nested import planned_tests
from fedlogit.report import comparisons, side_by_side, text
from fedlogit.report.lateness import lateness


def summary(outcome: PlanOutcome, warnings: Sequence[str]) -> str:
    plan, analyses = outcome.plan, outcome.analyses
    done = sum(each.result is not None for each in analyses.values())
    heading = [
        f"Plan {plan.name}: {plan.purpose}",
        f"{done} of {len(analyses)} analyses have a result, after {outcome.exchanges} exchanges.",
    ]
    if outcome.simulated:
        heading.append("A REHEARSAL on simulated rows.")
    if ending := outcome.ending:
        by = f" by {ending.by}" if ending.by else ""
        heading.append(f"It is {outcome.state}{by}{f': {ending.reason}' if ending.reason else '.'}")
    blocks = ["\n".join(map(printable, heading))]
    for name, analysis in analyses.items():
        title = " ".join(filter(None, ["==", name, lateness(outcome, name), "=="]))
        blocks.append(f"{title}\n{_body(analysis)}")
    tests = comparisons.ratio_tests(planned_tests(outcome))
    if related := [*side_by_side.of_plan(outcome), *filter(None, [tests])]:
        blocks.append(f"== Related analyses ==\n{text.tables(related, ())}")
    said = "\n".join(f"Warning: {printable(warning)}" for warning in warnings)
    return "\n\n".join(filter(None, [*blocks, said]))


def _body(analysis: AnalysisOutcome) -> str:
    if found := analysis.result:
        return (text.description if found.description else text.summary)(found, warnings=False)
    return printable(f"{analysis.state.capitalize()}: {analysis.error or analysis.stage}")
