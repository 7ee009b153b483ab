"""Evaluation at a site: counts of predictions, then outcomes by group. All of it is masked."""

from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.stats.grouping import (
    MAX_DECIMALS,
    MAX_GROUPS,
    MAX_PARTS,
    Ints,
    boundary,
    pack_counts,
    run_sums,
    subdivide,
)
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.answers.registry import Site, answers
from fedlogit.worker.sums.predictions import Ranked, rank

# Rows at a time, so that the temporaries stay in the cache.
_BLOCK = 2**14


def evaluates(study: Study) -> bool:
    wanted = study.evaluate or study.share_predictions or study.validation is not None
    return wanted and study.family == "binomial"


def ranked(site: Site, coefficients: Floats, decimals: int | None = None) -> Ranked:
    key, model = ("ranked", decimals), coefficients.tobytes()
    if key not in site.cache or site.cache[key][0] != model:
        site.cache[key] = model, rank(site.rows, coefficients, decimals)
    found: Ranked = site.cache[key][1]
    return found


def _check_sizes(site: Site, pooled_rows: Floats | Ints) -> None:
    if pooled_rows.min() < (least := site.policy.min_group):
        raise PolicyError("min_group", f"a group has fewer than {least} rows over all sites")


@answers(when=evaluates)
def prediction_counts(
    site: Site, coefficients: Floats, decimals: int, low: Ints, high: Ints, parts: Ints, bits: int
) -> Floats:
    """The rows in each part of each cell, then any weights. Outcomes have no part in this."""
    if decimals > MAX_DECIMALS or parts.max() > MAX_PARTS:
        raise FedlogitError("the search for deciles is finer than the protocol allows")
    own = ranked(site, coefficients)
    start, end = (own.up_to(boundary(keys, decimals)) for keys in subdivide(low, high, parts))
    counts = end - start
    if site.study.weights:
        before = np.append(0, np.cumsum(own.weights.astype(np.int64)))
        counts = np.append(counts, before[end] - before[start])
    return pack_counts(counts, bits)


@answers(mode="exact", when=evaluates)
def prediction_spread(
    site: Site, coefficients: Floats, low: Floats, high: Floats, rows: Ints
) -> list[Fraction]:
    """Each cell's sum and sum of squares of the linear predictor, which show if it is one tie."""
    _check_sizes(site, rows)
    own, sums = ranked(site, coefficients), []
    for start, end in zip(own.up_to(low).tolist(), own.up_to(high).tolist(), strict=True):
        origin = own.eta[start] if start < end else 0.0
        shifted, n = own.eta[start:end] - origin, end - start
        c, s1, s2 = Fraction(origin), Fraction(shifted.sum()), Fraction(np.square(shifted).sum())
        sums += [s1 + n * c, s2 + 2 * c * s1 + n * c * c]
    return sums


@answers(when=evaluates)
def grouped_outcomes(
    site: Site,
    coefficients: Floats,
    cuts: Floats,
    rows: Ints,
    weights: Ints,
    groups: Ints,
    deciles: Ints,
) -> Floats:
    """`cuts` part the ranks, whose pooled `rows` and `weights` are given.

    A group is given by the rank after its last, and a decile by the group after its last.
    """
    own = ranked(site, coefficients)
    ends = np.append(own.up_to(cuts), len(own.eta))
    counts = np.diff(ends, prepend=0)
    in_order = all((np.diff(values, prepend=0) > 0).all() for values in (groups, deciles))
    complete = groups[-1] == len(ends) and deciles[-1] == len(groups) <= MAX_GROUPS
    if not (in_order and complete and (np.diff(cuts) > 0).all()):
        raise FedlogitError("the groups of the evaluation are malformed")
    _check_sizes(site, run_sums(rows, groups))
    if (counts > rows).any():
        raise FedlogitError("the pooled counts of the evaluation do not fit the site's rows")
    ranks = np.repeat(np.cumsum(weights) - weights / 2, counts)
    return own.outcome_counts(ends[groups - 1], ends[groups[deciles - 1] - 1], ranks).to_vector()


@answers(when=evaluates)
def recalibration(site: Site, coefficients: Floats, centre: float, line: Floats) -> Floats:
    """Sums for the regression of the outcome on the centred linear predictor, at `line`."""
    own, total = ranked(site, coefficients), np.zeros(Sums.size(2))
    for start in range(0, len(own.eta), _BLOCK):
        at = slice(start, start + _BLOCK)
        z = np.stack([np.ones_like(own.eta[at]), own.eta[at] - centre])
        deviance, residual, variance = logistic_terms(line @ z, own.y[at])
        weighted = z * own.weights[at]
        sums = Sums(weighted[0] @ deviance, weighted @ residual, (weighted * variance) @ z.T)
        total += sums.to_vector()
    return total
