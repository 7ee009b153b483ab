"""The time of an EXPLORER study that forgets, by forward decay (Cormode et al. 2009).

On the wire a row weighs 2^((its date - the study's start) / half-life). That never changes, so a
site has nothing to do as time passes: the coordinator divides the total by the weight of today.

Those weights grow without bound, and a masked sum holds up to 2^119. So whenever another 32
half-lives have passed a new era begins, in which every party divides what it holds by 2^32. The
weight of today then stays under 2^64 even if an era begins late, which leaves 2^55 for the sums.
"""

from datetime import date, timedelta

from fedlogit.common.base.schema import Record
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.ring import STANDARD

ERA_HALF_LIVES = 32
#: Two right clocks can be on different dates, as can a hospital's calendar and that of UTC.
SLACK_DAYS = 1


class Calendar(Record):
    """Days are counted from 1970-01-01, in UTC."""

    start: int
    today: int
    era: int = 0

    def half_lives(self, half_life: float) -> float:
        """From the beginning of the era until today."""
        return (self.today - self.start) / half_life - ERA_HALF_LIVES * self.era

    def weight_of_today(self, half_life: float) -> float:
        return float(2 ** self.half_lives(half_life))


def day_of(seconds: float) -> int:
    return int(seconds // 86_400)


def spelled(day: float) -> str:
    return (date(1970, 1, 1) + timedelta(day)).isoformat()


def in_later_era(values: Contribution, eras: int, weighted: int) -> Contribution:
    """Only the first `weighted` values of the factor carry the rows' weights."""
    factor, divisor = values.factor.copy(), 2 ** (ERA_HALF_LIVES * eras)
    exact = STANDARD.decode_exact(factor[:weighted])
    factor[:weighted] = STANDARD.encode_exact([value / divisor for value in exact])
    return Contribution(values.profile, factor)
