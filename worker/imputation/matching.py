"""Predictive mean matching (Little 1988): a gap takes the value of a similar row of its site."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.imputation import LEAST_DONORS

# A donor is chosen among this many of the nearest rows.
_NEIGHBOURS = 5
# A row's prediction is worked out over at most this many of the variable's values.
_GRID_VALUES = 24
# It is far below any real difference between standardised predictions, so it only breaks ties.
_JITTER = 1e-6
# Where a normal number would put this many values beyond the last one seen, chance is no excuse.
_BEYOND = 10


class Donors:
    """The rows of a site that have a value of one variable."""

    def __init__(self, values: Floats, codes: Floats) -> None:
        self.rows = np.flatnonzero(~np.isnan(values))
        self.codes = codes[self.rows]
        self._distinct, first = np.unique(self.codes, return_index=True)
        self._values = values[self.rows][first]

    @property
    def grid(self) -> Floats:
        """Observed codes, spread as evenly as they can be over their range."""
        if len(self._distinct) <= _GRID_VALUES:
            return self._distinct
        even = np.linspace(self._distinct[0], self._distinct[-1], _GRID_VALUES)
        return np.unique(self._distinct[self._distinct.searchsorted(even)])

    def values_of(self, codes: Floats) -> Floats:
        """They are looked up, because arithmetic would not bring a 0 back as exactly 0."""
        return self._values[self._distinct.searchsorted(codes)]

    def match(
        self, predicted: Floats, gaps: Ints, strata: Floats, random: np.random.Generator
    ) -> Floats:
        """A donor's code for each of `gaps`. `predicted` has a row for each of the site's rows.

        A donor comes from the gap's own stratum, if that has enough of them.
        """
        from scipy.spatial import KDTree

        places = predicted + _JITTER * random.standard_normal(predicted.shape)
        found = np.empty(len(gaps))
        for stratum in np.unique(strata[gaps]):
            pool = np.flatnonzero(strata[self.rows] == stratum)
            if len(pool) < _NEIGHBOURS:
                pool = np.arange(len(self.rows))
            # Resampling makes the imputations differ by as much as the donors leave uncertain
            # (Rubin and Schenker 1986).
            pool = random.choice(pool, len(pool))
            own = strata[gaps] == stratum
            nearest = KDTree(places[self.rows[pool]]).query(places[gaps[own]], _NEIGHBOURS)[1]
            rank = random.integers(_NEIGHBOURS, size=len(nearest))
            found[own] = self.codes[pool[nearest[np.arange(len(nearest)), rank]]]
        return found


def ends_abruptly(values: Floats) -> bool:
    """Whether the values pile up at an end of their range, or stop where a normal curve goes on."""
    from scipy.special import ndtr

    if len(values) < LEAST_DONORS or not (sd := values.std()):
        return False
    return any(
        (values == end).sum() >= max(len(values) / 10, 5)
        or len(values) * ndtr(-abs(end - values.mean()) / sd) >= _BEYOND
        for end in (values.min(), values.max())
    )
