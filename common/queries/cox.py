"""The sums that a Cox model needs beside those of every family."""

from fedlogit.common.queries.query import Exact, Scope
from fedlogit.common.studies.study import Study


def is_timed(study: Study) -> bool:
    return study.parsed.outcome.kind == "Surv"


class AnyEvents(Exact):
    """For each set of rows: zero if no site has an event in it, and otherwise noise."""

    name = "any_events"
    when = is_timed

    #: The sets are the rows with a 1 in each of these columns of the study's design,
    ones: list[int]
    #: and then those with only zeros in each of these groups of columns.
    zeros: list[list[int]]

    def size(self, scope: Scope) -> int:
        return len(self.ones) + len(self.zeros)


class StatusCodes(Exact):
    """For a status of 0, of 2 and of any other but 1: zero if no site has it, or else noise."""

    name = "status_codes"
    when = is_timed
    opening = True

    def size(self, scope: Scope) -> int:
        return 3
