"""What became of each single study. A site erases a study when it ends, but its log remains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_DECISIONS = (
    "approved", "rejected", "withdrawn", "confirmed a loss of rows", "refused a loss of rows",
)  # fmt: skip


@dataclass
class PastStudy:
    name: str
    time: str
    analyst: str | None
    formula: str
    decisions: list[dict[str, Any]] = field(default_factory=list)
    answers: int = 0
    refusal: str = ""

    @property
    def state(self) -> str:
        last = self.decisions[-1]["decision"] if self.decisions else ""
        if last in ("rejected", "withdrawn"):
            return "rejected" if last == "rejected" else "approval taken back"
        return "refused" if self.refusal else "answered" if self.answers else "not answered"

    @property
    def outcome(self) -> str:
        times = "once" if self.answers == 1 else f"{self.answers} times"
        sent = f"The site answered {times}" if self.answers else "The site sent no sums for it"
        return f"{sent}, and refused: {self.refusal}" if self.state == "refused" else sent


def past_studies(log: Sequence[Mapping[str, Any]]) -> dict[str, PastStudy]:
    """By run, the oldest first."""
    found: dict[str, PastStudy] = {}
    for entry in log:
        event, run = entry["event"], entry.get("run", "")
        if event == "asked" and "plan" not in entry:
            analyst = entry.get("analyst")
            found[run] = PastStudy(entry["study"], entry["time"], analyst, entry["formula"])
        elif study := found.get(run):
            study.answers += event == "released"
            if event in _DECISIONS:
                study.decisions.append({**entry, "decision": event})
            elif event == "refused":
                study.refusal = entry.get("reason", "")
            elif event == "verified":
                study.analyst = entry["analyst"]
    return found
