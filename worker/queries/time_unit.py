"""Whether a site's times are in another unit than the other sites'."""

import logging
import math

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.checks import OddTimes, TimeScale
from fedlogit.worker.queries.registry import Site, answers, study_rows

log = logging.getLogger(__name__)

#: Weeks among days are 7 times apart. Follow-up at a site that joined late is seldom this short.
_FACTOR = 5.0
#: The mean of fewer times is too uncertain, and too near to a patient's own.
_LEAST_ROWS = 10


@answers(TimeScale, over=study_rows, predictor="none")
def time_scale(site: Site, query: TimeScale) -> Floats:
    assert site.rows.outcome is not None
    times = site.rows.outcome[1]
    logs = np.log(times[times > 0])
    if len(logs) < max(_LEAST_ROWS, site.policy.min_cell):
        return np.zeros(2)
    # The comparison needs no more than this precision, which tells nothing of any one time.
    return np.array([len(logs), len(logs) * round(float(logs.mean()), 1)])


@answers(OddTimes, over=study_rows, predictor="none")
def odd_times(site: Site, query: OddTimes) -> Floats:
    rows, total = time_scale(site, TimeScale())
    if not 0 < rows < query.rows:
        return np.zeros(2)
    gap = total / rows - (query.total - total) / (query.rows - rows)
    flags = np.array([gap < -math.log(_FACTOR), gap > math.log(_FACTOR)], float)
    if flags.any():
        log.warning(
            "study %s, site %s: its times are about %.0f times %s than those of the other sites; "
            "this site or another may have a different unit",
            site.study.name, site.name, math.exp(abs(gap)), "shorter" if gap < 0 else "longer",
        )  # fmt: skip
    return flags
