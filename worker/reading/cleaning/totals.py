"""Whether a row's numbers are the sums or the means of other rows, whatever its label says."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats


@dataclass(frozen=True)
class Match:
    #: Roughly, minus the base-10 logarithm of the chance that a patient's row would match so well.
    evidence: float = 0
    #: The share of the row's numbers that are a sum, a mean or a count of the others.
    explained: float = 0
    #: How many of them are a sum that lies well beyond each of its terms.
    sums: int = 0
    #: How many others match to more digits than chance would give.
    close: int = 0


def match(row: Floats, others: Floats) -> Match:
    """`others` has a line for each row, and NaN for a gap."""
    evidence, explained, sums, close = 0.0, 0, 0, 0
    known = np.isfinite(others)
    counts, totals = known.sum(axis=0), others.sum(axis=0, where=known)
    # Nearly every patient's row ends here.
    halves = _steps(row[None]) / 2
    near = np.abs(row - totals) <= halves + 0.051 * np.sqrt(counts) + 1e-6 * np.abs(row)
    near |= (np.abs(row - totals / counts) <= 1.01 * halves) | (row == counts)
    for column in np.flatnonzero(near & (counts > 1)):
        value, terms = float(row[column]), others[known[:, column], column]
        total, printed = float(totals[column]), float(halves[column])
        # A spreadsheet adds up the digits that it does not show.
        slack = printed + 1e-7 * abs(value)
        if (step := float(_steps(terms[:50, None])[0])) < 1:
            slack += step * len(terms) ** 0.5 / 2
        if abs(value - total) <= slack:
            evidence += (surprise := _surprise(value, slack, terms))
            # Terms of either sign add up to an ordinary value, which may be met by chance.
            if abs(value) >= max(1.5 * np.abs(terms).max(), 0.7 * np.abs(terms).sum()) > 0:
                count = int(np.count_nonzero(terms))
                evidence += min(3, 0.6 * count)
                sums += count >= 5
            else:
                close += surprise >= 2
        elif abs(value - total / len(terms)) <= printed * 1.001:
            evidence += (surprise := _surprise(value, printed, terms))
            close += surprise >= 1.3
        elif value != len(terms):
            continue
        explained += 1
    return Match(evidence, explained / max(int(np.isfinite(row).sum()), 1), sums, close)


def _surprise(value: float, slack: float, terms: Floats) -> float:
    # The normal density's peak, unless the values themselves crowd there.
    peak = 2 * slack / max(2.5 * float(terms.std()), 2 * slack)
    crowd = float(np.mean(np.abs(terms - value) <= slack))
    # No one column decides, as a gap may have been filled with its mean.
    return -float(np.log10(max(peak, crowd, 1e-4)))


def _steps(values: Floats) -> Floats:
    """The last decimal place in use in each column."""
    scaled = values[:, :, None] * 10.0 ** np.arange(7)
    whole = (np.abs(scaled - np.rint(scaled)) < 1e-4).all(axis=0)
    return np.where(whole.any(axis=1), 10.0 ** -whole.argmax(axis=1), 1e-7)
