"""A plan's results in the terminal."""

from collections.abc import Sequence

from fedlogit.common.base.spelling import printable
from fedlogit.common.plans.outcome import AnalysisOutcome, PlanOutcome
from fedlogit.report import text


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
    said = "\n".join(f"Warning: {printable(warning)}" for warning in warnings)
    return "\n\n".join(filter(None, [*blocks, said]))


def lateness(outcome: PlanOutcome, name: str) -> str:
    """A reader must be able to tell what was planned from what came after the first results."""
    for number, revision in reversed(list(enumerate(outcome.revisions[1:], 1))):
        if name in revision.variations:
            return f"(added in amendment {number}, as a variation of {revision.variations[name]})"
        if name in (*revision.added, *revision.changed):
            return f"({'added' if name in revision.added else 'changed'} in amendment {number})"
    return ""


def _body(analysis: AnalysisOutcome) -> str:
    if found := analysis.result:
        return (text.description if found.description else text.summary)(found, warnings=False)
    return printable(f"{analysis.state.capitalize()}: {analysis.error or analysis.stage}")
