"""One report for a whole plan: why it was run, where its numbers come from, and each analysis."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from fedlogit.common.plans.outcome import BY_POLICY, AnalysisOutcome, PlanOutcome
from fedlogit.coordinator.analyses.comparisons.nested import planned_tests
from fedlogit.report import comparisons, sections, side_by_side
from fedlogit.report.analysis import Analysis
from fedlogit.report.content import Column, Table
from fedlogit.report.document import (
    Block,
    Bullets,
    Contents,
    Document,
    Facts,
    Paragraph,
    Section,
    document,
    today,
)
from fedlogit.report.lateness import lateness
from fedlogit.report.numbers import count
from fedlogit.report.rehearsal import BANNER

_REHEARSAL = (
    "The rows were made up from the plan's dictionary. No patient is behind any number here, and "
    "the estimates mean nothing. It shows only that the analyses run, and what they will look like."
)


def report(outcome: PlanOutcome, notes: Sequence[str]) -> Document:
    plan, results = outcome.plan, [e.result for e in outcome.analyses.values() if e.result]
    chapters = [_chapter(outcome, name, i) for i, name in enumerate(outcome.analyses, 1)]
    entries = [
        (chapter.anchor, chapter.title, _in_brief(each))
        for chapter, each in zip(chapters, outcome.analyses.values(), strict=True)
    ]
    rehearsal = Paragraph(_REHEARSAL) if outcome.simulated else None
    tests = comparisons.ratio_tests(planned_tests(outcome))
    blocks = [
        Section("This is a rehearsal", [rehearsal], "warnings"),
        Section(
            "Purpose", [Paragraph(line, style="verbatim") for line in plan.purpose.split("\n")]
        ),
        Section("Warnings", [Bullets([*notes, *_doubts(outcome)])], "warnings"),
        Section("Provenance", [Facts(_provenance(outcome)), _sites(outcome), _history(outcome)]),
        Section("Contents", [Contents(entries)]),
        Section("Related analyses", [*side_by_side.of_plan(outcome), tests]),
        *chapters,
        None if outcome.simulated else sections.what_was_shared(results),
    ]
    done = f"{len(results)} of {len(chapters)} analyses have a result"
    title = f"{'Rehearsal of plan' if outcome.simulated else 'Plan'} {plan.name}"
    subtitle = f"{done} \N{MIDDLE DOT} report of {today()}"
    return document(title, subtitle, blocks, BANNER * outcome.simulated)


def _time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def _without_result(analysis: AnalysisOutcome) -> tuple[str, str]:
    """What became of it, and why."""
    states = {"failed": "Failed", "cancelled": "Cancelled"}
    return states.get(analysis.state, "Not finished"), analysis.error or analysis.stage


def _doubts(outcome: PlanOutcome) -> Iterator[str]:
    for name, analysis in outcome.analyses.items():
        if not analysis.result:
            state, why = _without_result(analysis)
            yield f"Analysis {name} has no result. {state}{f': {why}' if why else '.'}"
    warned = [name for name, e in outcome.analyses.items() if e.result and e.result.warnings]
    if warned and not outcome.simulated:
        yield f"These analyses have warnings of their own: {', '.join(warned)}."


def _provenance(outcome: PlanOutcome) -> list[tuple[str, str]]:
    state: str = outcome.state
    if ending := outcome.ending:
        state += f" by {ending.by}" * bool(ending.by) + f" on {_time(ending.time)}"
        state += f": {ending.reason}" * bool(ending.reason)
    approved = any(
        site.decision == "approved" and site.by not in ("", BY_POLICY)
        for site in outcome.sites.values()
    )
    frozen = any(site.fingerprint for site in outcome.sites.values())
    lines = [
        ("Reference", outcome.plan.reference or ""),
        ("Analyst", outcome.analyst or ""),
        ("State", state),
        ("Date of the results", _time(outcome.updated)),
        ("Version of fedlogit", outcome.version),
        ("Digest of the plan", outcome.revisions[-1].digest),
        ("Amendments", count(len(outcome.revisions) - 1) if outcome.revisions[1:] else "none"),
        ("Exchanges", count(outcome.exchanges)),
        ("Fingerprints", "" if frozen else "none, as no site froze its rows"),
        ("Approvals", "" if approved else "no person's approval is on record"),
    ]
    return [line for line in lines if line[1]]


def _sites(outcome: PlanOutcome) -> Table:
    sites, latest = outcome.sites.values(), len(outcome.revisions)
    decisions = [
        site.decision
        + f" (of {_revision(site.revision - 1)})" * (0 < site.revision < latest)
        + f": {site.reason}" * bool(site.reason)
        for site in sites
    ]
    columns = {
        "Site": list(outcome.sites),
        "Decision": decisions,
        "By": [site.by for site in sites],
        "Fingerprint of its rows": [site.fingerprint for site in sites],
    }
    note = "A fingerprint changes when a site's rows do, and tells nothing else about them."
    return Table(
        [Column(heading, cells, numeric=False) for heading, cells in columns.items()],
        note=note * any(site.fingerprint for site in sites),
    )


def _revision(index: int) -> str:
    return f"amendment {index}" if index else "the first submission"


def _history(outcome: PlanOutcome) -> Bullets:
    lines = []
    for i, revision in enumerate(outcome.revisions[1:], 1):
        kinds = {"added": revision.added, "changed": revision.changed, "removed": revision.removed}
        said = [f"{kind} {', '.join(names)}" for kind, names in kinds.items() if names]
        said += ["ran every analysis again on the sites' current data"] * revision.refresh
        what = "; ".join(said) or "changed no analysis"
        lines.append(f"Amendment {i}, of {_time(revision.submitted)}: {what}.")
    return Bullets(lines)


def _in_brief(analysis: AnalysisOutcome) -> str:
    if not (found := analysis.result):
        return _without_result(analysis)[0]
    if found.description:
        return "Characteristics of the patients"
    return f"{sections.title(found)}. {sections.kind(found)}"


def _chapter(outcome: PlanOutcome, name: str, number: int) -> Section:
    analysis, late = outcome.analyses[name], lateness(outcome, name)
    blocks: list[Block | None] = []
    if late:
        how = "differs from" if late.startswith("(changed") else "was not in"
        lead = f"This analysis {how} the plan as it was first submitted."
        blocks.append(Paragraph(f"It was {late[1:-1]}.", lead))
    if found := analysis.result:
        like = outcome.plan.like.get(name)
        based = f" Based on {like}." * bool(like)
        blocks.append(Paragraph(f"{_in_brief(analysis)}.{based}" * (not found.description)))
        blocks += sections.blocks(Analysis(found, brief=True))
    else:
        state, why = _without_result(analysis)
        blocks.append(Paragraph(why, f"{state}{':' if why else '.'}"))
        if study := outcome.plan.analyses.get(name):
            blocks.append(Facts([("Formula", " ".join(study.formula.split()))]))
    title = f"{number}. {name} {late}".strip()
    return Section(title, blocks, "chapter", f"analysis-{number}", name)
