"""The check that a Cox model with one baseline shows no level's count of a few events."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.blind_tests import NO_TICKET, BlindTest, read_each
from fedlogit.common.queries.cox import shares_baseline
from fedlogit.common.queries.grid import Terms
from fedlogit.common.queries.query import Query, Scope


class LevelEvents(Query[list[bool]]):
    """For the sets of `AnyEvents`, a blind test of whether each has enough events or none."""

    name = "level_events"
    when = shares_baseline

    terms: Terms
    ones: list[int]
    zeros: list[list[int]]

    @property
    def test(self) -> BlindTest:
        return BlindTest("levels", (len(self.ones) + len(self.zeros),), self.terms.enough_or_none)

    def size(self, scope: Scope) -> int:
        return self.test.size

    def decode(self, total: Floats, scope: Scope) -> list[bool]:
        return [each != NO_TICKET for each in read_each([self.test], total)[0].tolist()]
