"""Counts before values, for the analyses of a plan.

No site knows how many patients all sites together have in a level or a cell. So an analysis's
first answer carries masked counts of them, and each site decides whether its values can go too.
They can if its own counts show that no pooled count can be too small on its account. Otherwise it
sends random numbers in their place, and the masks hide which site did so. The coordinator checks
the pooled counts, and asks again only if some site has withheld its values. All of a plan's
analyses do this side by side, so it costs the plan one exchange at most.

There is one exception. The cells of one or two patients would spell out their records, so a site
with fewer than `min_cell` patients in an analysis withholds its other counts too, until the pooled
number of patients has passed. That analysis alone may then need a second repeat.
"""

from enum import IntEnum

from fedlogit.common.base.schema import Record
from fedlogit.common.disclosure.guard import Moments

#: For each set of rows a site sends its patients, whether it has any, and whether totals over the
#: set would need a consent that it has not given, were no other site to have any.
COUNTS_PER_SET = 3


class Passed(IntEnum):
    NOTHING = 0
    PATIENTS = 1
    CELLS = 2


class Counting(Record):
    """The coordinator's part of a task."""

    #: Which pooled counts have passed the rules.
    passed: int = Passed.NOTHING.value
    #: Once they are known. A site holds its own rows against them.
    moments: Moments | None = None
