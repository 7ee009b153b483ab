"""Whether a site's column looks like the other sites', from the pooled profile alone.

A difference must be both large and beyond chance. Chance is judged by bounds that hold for any
distribution, on values that are clipped, so that neither skew nor one patient raises a flag.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats

#: Minus the logarithm of the largest chance that rows dealt at random fail one test.
_EVIDENCE = 11.0
#: Counts up to this are not told apart, so that no flag says whether a patient exists.
FEW = 2
_SMALLEST_HEAP = 5
#: A site with fewer rows is not compared.
LEAST_ROWS = 10
#: Enough to show any difference that is worth a flag, and it keeps a large fit as quick.
SAMPLE_ROWS = 4000


@dataclass(frozen=True)
class Moments:
    mean: float
    sd: float
    #: The share of rows that are 0. Unknown under weights.
    zeros: float | None = None


@dataclass(frozen=True)
class Comparison:
    here: Moments
    pooled: Moments
    #: This site's share of all patients, below 1.
    part: float
    #: Its rows, or under weights their effective number.
    rows: float
    weighted: bool = False

    def elsewhere(self, here: float, pooled: float) -> float:
        return (pooled - self.part * here) / (1 - self.part)

    @property
    def rest(self) -> Moments:
        gap = self.here.mean - self.pooled.mean
        squares = self.elsewhere(self.here.sd**2 + gap**2, self.pooled.sd**2)
        away = self.elsewhere(gap, 0)
        return Moments(self.pooled.mean + away, math.sqrt(max(squares - away**2, 0)))

    @property
    def explained(self) -> float:
        """The share of the column's variance that lies between this site and the others."""
        gap = (self.here.mean - self.pooled.mean) / self.pooled.sd
        return gap**2 * self.part / (1 - self.part)

    def shares_differ(self, here: float, elsewhere: float) -> bool:
        """Chernoff's bound, for the site's rows as a sample of all, and for the marked rows."""
        few = FEW / self.rows
        here = min(max(here, min(few, elsewhere)), max(1 - few, elsewhere))
        pooled = self.part * here + (1 - self.part) * elsewhere
        if not 0 < pooled < 1:
            return False
        evidence = [self.rows * _divergence(here, pooled)]
        for own, share in () if self.weighted else ((here, pooled), (1 - here, 1 - pooled)):
            marked = share * self.rows / self.part
            evidence.append(marked * _divergence(own * self.part / share, self.part))
        return max(evidence) > _EVIDENCE


def _divergence(share: float, expected: float) -> float:
    pairs = (share, expected), (1 - share, 1 - expected)
    return sum(a * math.log(a / b) for a, b in pairs if a > 0)


def level_fault(column: Comparison, *, of_two: bool) -> str | None:
    """For the 0/1 column of one level: it is absent here, or its code is swapped."""
    here = column.here.mean
    rest = min(max(column.rest.mean, 0), 1)
    gap, few = abs(here - rest), (FEW + 0.5) / column.rows
    absent = any(a <= max(b / 20, few) < b for a, b in ((here, rest), (1 - here, 1 - rest)))
    only_here = any(b <= a / 20 and a > 0.2 for a, b in ((here, rest), (1 - here, 1 - rest)))
    swapped = gap > 1 / 3 and (not of_two or abs(here + rest - 1) < gap / 2 or gap > 0.6)
    if (absent or only_here or swapped) and column.shares_differ(here, rest):
        return f"in {here:.1%} of the rows here, and {rest:.1%} at the other sites together"
    return None


def number_faults(column: Comparison, values: Floats, weights: Floats | None) -> Iterator[str]:
    """`values` are the site's, or a sample of `column.rows` of them."""
    pooled, rest = column.pooled, column.rest
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    low, high = float(values.min()), float(values.max())
    # Only a column with these two values, such as codes of 1 and 2, has this variance.
    if low < high and math.isclose((pooled.mean - low) * (high - pooled.mean), pooled.sd**2):
        here, whole = ((m.mean - low) / (high - low) for m in (column.here, pooled))
        coded = Comparison(
            Moments(here, 0), Moments(whole, 0), column.part, column.rows, column.weighted
        )
        if fault := level_fault(coded, of_two=True):
            yield f"is {high:g} {fault}"
        return

    for code in dict.fromkeys((low, high, 0.0)):
        share = float(shares @ (values == code))
        if share * column.rows < _SMALLEST_HEAP - 1e-9 or share < 0.02:
            continue
        if code == 0 and column.here.zeros is not None and pooled.zeros is not None:
            most = max(column.elsewhere(column.here.zeros, pooled.zeros), 0)
        else:  # Cantelli's inequality
            most = rest.sd**2 / (rest.sd**2 + (code - rest.mean) ** 2 or 1) or code == rest.mean
        if share > 4 * most and column.shares_differ(share, most):
            yield f"is {code:g} in {share:.0%} of the rows here, and far more rarely elsewhere"

    z = (values - pooled.mean) / pooled.sd
    if _shifted(column, z, shares, positive=low >= 0) or _wide(column, z, shares):
        yield (
            f"has mean {column.here.mean:.4g} and SD {column.here.sd:.3g} here, and mean "
            f"{rest.mean:.4g} and SD {rest.sd:.3g} at the other sites together"
        )


def _shifted(column: Comparison, z: Floats, shares: Floats, *, positive: bool) -> bool:
    """Bennett's inequality, as `z` has mean 0 and variance 1 over all sites."""
    side, rest = math.copysign(1, column.here.mean - column.pooled.mean), column.rest
    within = column.pooled.sd * math.sqrt(max(1 - column.explained, 0))
    smaller, larger = sorted((column.here.mean, rest.mean))
    if not (larger - smaller > 1.5 * within or (positive and 0 < 3 * smaller < larger)):
        return False
    for bound in 1, 3, 10:
        mean = float(shares @ np.minimum(side * z, bound))
        u = bound * max(mean, 0)
        if column.rows * ((1 + u) * math.log1p(u) - u) / bound**2 > _EVIDENCE:
            return True
    return False


def _wide(column: Comparison, z: Floats, shares: Floats) -> bool:
    """Chernoff's bound, as the clipped squares have a mean of at most 1."""
    squares = float(shares @ np.minimum(z**2, 9))
    beyond = squares > 1 and column.rows * _divergence(min(squares / 9, 1), 1 / 9) > _EVIDENCE
    return beyond and math.sqrt(squares) * column.pooled.sd > 3 * column.rest.sd
