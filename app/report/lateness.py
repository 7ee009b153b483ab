"""Which of a plan's analyses came after its first submission."""

from fedlogit.common.plans.outcome import PlanOutcome


def lateness(outcome: PlanOutcome, name: str) -> str:
    """A reader must be able to tell what was planned from what came after the first results."""
    for number, revision in reversed(list(enumerate(outcome.revisions[1:], 1))):
        if name in revision.variations:
            return f"(added in amendment {number}, as a variation of {revision.variations[name]})"
        if name in (*revision.added, *revision.changed):
            return f"({'added' if name in revision.added else 'changed'} in amendment {number})"
    return ""
