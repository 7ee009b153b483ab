"""The text of a plan, with its defaults and `like` already applied to each analysis."""

import hashlib
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field, field_serializer

from fedlogit.common.base.limits import MAX_ANALYSES
from fedlogit.common.base.schema import Record, added
from fedlogit.common.plans.variations import is_variation, on_rows_of
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.studies.signature import Signature
from fedlogit.common.studies.study import Study

#: The feature that a site needs to take part in a plan. It is the name of a study's key.
PLANS = "plan"
#: How long a plan that gives no `expires` lasts.
DEFAULT_DAYS = 365

#: A plan's name and an analysis's name must fit together into the name of a study.
ANALYSIS_NAME = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,39}$"


class PlanHeading(Record):
    format: Literal[1] = 1
    name: str = Field(
        pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,47}$",
        description="1 to 48 letters (A to Z), digits, `.`, `_` or `-`, with no sign first",
    )
    purpose: str = Field(pattern=r"\S", max_length=4000, description="given in words")
    #: Such as the number of the ethics committee's decision.
    reference: str | None = Field(None, max_length=1000)
    #: The last day on which the sites answer, in UTC.
    expires: date | None = None
    #: The analyst may add models that only drop terms of an approved one, or add their products.
    variations: bool = False
    #: Run every analysis again, on the sites' current data.
    refresh: bool = False

    @field_serializer("expires")
    def _as_text(self, day: date | None) -> str | None:
        return day.isoformat() if day else None

    def ends(self, first_seen: float) -> float:
        """The time at which it has expired, for a party that first saw it at this time."""
        last = self.expires or (
            datetime.fromtimestamp(first_seen, UTC).date() + timedelta(DEFAULT_DAYS)
        )
        return datetime(last.year, last.month, last.day, tzinfo=UTC).timestamp() + 86_400


class AnalysisPlan(PlanHeading):
    analyses: dict[Annotated[str, Field(pattern=ANALYSIS_NAME)], Study] = Field(
        min_length=1, max_length=MAX_ANALYSES
    )
    #: For each analysis that has `like`, the one that it names.
    like: dict[str, str] = {}
    #: Each is between two of the analyses. It is worked out from their results alone.
    likelihood_ratio_tests: dict[str, tuple[str, str]] = added({}, max_length=MAX_ANALYSES)

    def study_name(self, analysis: str) -> str:
        return f"{self.name}.{analysis}"

    def study(self, mark: PlanMark, analyst: str | None) -> Study:
        """An analysis as it is run. The signature is on the plan, so it only names the analyst."""
        if self.analyses[mark.analysis].parsed.outcome.kind == "Surv":
            times = {
                time for each in self.analyses.values() for time in (*each.times, *each.periods)
            }
            mark = mark.model_copy(update={"times": tuple(sorted(times))})
        asker = Signature(name=analyst, study=b"", value=b"") if analyst else None
        update = {"name": self.study_name(mark.analysis), "plan": mark, "analyst": asker}
        study = self.analyses[mark.analysis].model_copy(update=update)
        return on_rows_of(study, self.analyses[mark.varies]) if mark.varies else study

    def ancestors(self, analysis: str) -> list[str]:
        """The analysis that it is like, the one that this is like, and so on."""
        chain = [analysis]
        while (parent := self.like.get(chain[-1])) in self.analyses and parent not in chain:
            chain.append(str(parent))
        return chain[1:]

    def varied(self, analysis: str, approved: Mapping[str, Study]) -> str | None:
        """The approved analysis that this one is a variation of, if it is one."""
        like = next((name for name in self.ancestors(analysis) if name in approved), None)
        if like is None or self.analyses[like] != approved[like]:
            return None
        return like if is_variation(self.analyses[analysis], approved[like]) else None


def text_digest(text: bytes) -> str:
    """What a person quotes to say which text of a plan they mean."""
    return hashlib.sha256(text).hexdigest()
