"""What ties a study to the plan that it is an analysis of."""

from pydantic import Field

from fedlogit.common.base.schema import Record, added


class PlanMark(Record):
    #: Names the plan from its submission to its end, through all its amendments.
    run: str = Field(pattern="^[0-9a-f]{32}$")
    analysis: str = Field(max_length=40)
    #: The revision of the plan that asked for this run of the analysis. The first is 1.
    revision: int = Field(ge=1)
    #: The revision whose frozen rows it uses: the first, or the latest that asked for a refresh.
    rows: int = Field(ge=1)
    #: For a variation, the approved analysis whose exact rows it keeps.
    varies: str | None = Field(None, max_length=40)
    #: For an analysis of the time to an event: the times that any of the plan's curves ask for.
    times: tuple[float, ...] = added(())
