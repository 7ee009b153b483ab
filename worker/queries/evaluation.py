"""Evaluation at a site: counts of predictions, then outcomes by group. All of it is masked."""

from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.models.glm import as_glm
from fedlogit.common.queries.evaluation import (
    EventsBetween,
    GroupedOutcomes,
    PredictionCounts,
    PredictionSpread,
    Recalibration,
    RowsBelow,
    Sealed,
)
from fedlogit.common.stats.grouping import (
    DECILES,
    MAX_DECIMALS,
    MAX_GROUPS,
    MAX_PARTS,
    Ints,
    boundary,
    pack_counts,
    run_sums,
    subdivide,
)
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.secret_scale import secret_boundary, secret_uniforms
from fedlogit.worker.queries.folds import folds_of
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.queries.secret import opened_secret
from fedlogit.worker.sums.predictions import Ranked, check_size, predictions, rank

# Rows at a time, so that the temporaries stay in the cache.
_BLOCK = 2**14


def _predicted(site: Site, coefficients: Floats, deal: int | None) -> Floats:
    """A linear model's predictions are on the scale of its fit."""
    key, model = ("predicted", deal), coefficients.tobytes()
    if key not in site.cache or site.cache[key][0] != model:
        if deal is not None and not site.study.cross_validate:
            raise FedlogitError("the study has no cross-validation")
        eta = predictions(site.rows, coefficients, None if deal is None else folds_of(site, deal))
        eta /= site.basis.outcome_scale
        check_size(eta, site.design.family)
        site.cache[key] = model, eta
    found: Floats = site.cache[key][1]
    return found


def ranked(
    site: Site, coefficients: Floats, decimals: int | None = None, deal: int | None = None
) -> Ranked:
    key, model = ("ranked", decimals, deal), coefficients.tobytes()
    if key not in site.cache or site.cache[key][0] != model:
        site.cache[key] = model, rank(site.rows, _predicted(site, coefficients, deal), decimals)
    found: Ranked = site.cache[key][1]
    return found


def _check_sizes(site: Site, pooled_rows: Floats | Ints) -> None:
    if pooled_rows.min() < (least := site.policy.min_group):
        raise PolicyError("min_group", f"a group has fewer than {least} rows over all sites")


def _check_unguarded(site: Site) -> None:
    if site.guarded:
        raise FedlogitError("under disclosure control, the coordinator may not place a cut")


def cut_at(site: Site, cuts: Floats | Ints, decimals: int | None, secret: Sealed | None) -> Floats:
    """The log odds of the cuts. With a secret they are given as keys, and otherwise as they are."""
    if secret is None:
        _check_unguarded(site)
        return np.asarray(cuts, float)
    return secret_boundary(opened_secret(site, secret), cuts.astype(np.int64), decimals or 0)


@answers(PredictionCounts, over=study_rows, predictor="given")
def prediction_counts(site: Site, query: PredictionCounts) -> Floats:
    decimals, secret = query.decimals, query.secret
    if decimals > MAX_DECIMALS or query.parts.max() > MAX_PARTS:
        raise FedlogitError("the search for deciles is finer than the protocol allows")
    own, keys = (
        ranked(site, query.coefficients, deal=query.deal),
        np.concatenate(subdivide(query.low, query.high, query.parts)),
    )
    cuts = boundary(keys, decimals) if secret is None else keys
    start, end = own.up_to(cut_at(site, cuts, decimals, secret)).reshape(2, -1)
    counts = end - start
    if site.study.weighted:
        before = np.append(0, np.cumsum(own.weights.astype(np.int64)))
        counts = np.append(counts, before[end] - before[start])
    return pack_counts(counts, query.bits)


@answers(PredictionSpread, over=study_rows, predictor="given")
def prediction_spread(site: Site, query: PredictionSpread) -> list[Fraction]:
    rows, secret = query.rows, query.secret
    _check_sizes(site, rows)
    shifts, units = np.zeros(len(rows)), np.ones(len(rows))
    low, high = (cut_at(site, cuts, query.decimals, secret) for cuts in (query.low, query.high))
    if secret is not None:
        draws = secret_uniforms(opened_secret(site, secret), "spread", 2 * len(rows))
        shifts, units = 2**20 * draws[::2], 2 ** np.rint(60 * draws[1::2])
    own, sums = ranked(site, query.coefficients, deal=query.deal), []
    for start, end, shift, unit in zip(own.up_to(low), own.up_to(high), shifts, units, strict=True):
        origin = own.eta[start] if start < end else 0.0
        shifted, n, a = own.eta[start:end] - origin, int(end - start), Fraction(unit)
        c = Fraction(origin) + Fraction(shift)
        s1, s2 = Fraction(shifted.sum()), Fraction(np.square(shifted).sum())
        sums += [a * (s1 + n * c), a * a * (s2 + 2 * c * s1 + n * c * c)]
    return sums


@answers(GroupedOutcomes, over=study_rows, predictor="given")
def grouped_outcomes(site: Site, query: GroupedOutcomes) -> Floats:
    cuts, rows, groups, deciles = query.cuts, query.rows, query.groups, query.deciles
    own = ranked(site, query.coefficients, deal=query.deal)
    in_order = all((np.diff(values, prepend=0) > 0).all() for values in (groups, deciles))
    most = DECILES if site.guarded else MAX_GROUPS
    complete = groups[-1] == len(cuts) + 1 and deciles[-1] == len(groups) <= most
    if not (in_order and complete and (np.diff(cuts) > 0).all()):
        raise FedlogitError("the groups of the evaluation are malformed")
    ends = np.append(own.up_to(cut_at(site, cuts, query.decimals, query.secret)), len(own.eta))
    counts = np.diff(ends, prepend=0)
    _check_sizes(site, run_sums(rows, groups))
    if (counts > rows).any():
        raise FedlogitError("the pooled counts of the evaluation do not fit the site's rows")
    ranks = np.repeat(np.cumsum(query.weights) - query.weights / 2, counts)
    sums = own.outcome_counts(ends[groups - 1], ends[groups[deciles - 1] - 1], ranks)
    if site.groupings and len(groups) > 1:
        site.groupings.remember(own.groups(ends[groups[:-1] - 1]))
    return (sums.coarsened(query.blur) if site.guarded else sums).to_vector()


@answers(RowsBelow, over=study_rows, predictor="given")
def rows_below(site: Site, query: RowsBelow) -> Floats:
    _check_unguarded(site)
    own = ranked(site, query.coefficients)
    ends = own.up_to(query.bounds)
    return np.append(ends, np.append(0, np.cumsum(own.weights))[ends])


@answers(EventsBetween, over=study_rows, predictor="given")
def events_between(site: Site, query: EventsBetween) -> Floats:
    rows = query.rows
    _check_unguarded(site)
    _check_sizes(site, rows[rows > 0])
    own = ranked(site, query.coefficients)
    ends = np.append(own.up_to(query.bounds), len(own.eta))
    counts = np.diff(ends, prepend=0)
    if ((counts < 0) | (counts > rows)).any():
        raise FedlogitError("the pooled counts of the evaluation do not fit the site's rows")
    return run_sums(own.weights * own.y, ends)


@answers(Recalibration, over=study_rows, predictor="given")
def recalibration(site: Site, query: Recalibration) -> Floats:
    """A count's offset is its exposure, which the model does not predict. It stays an offset."""
    rows, family, total = site.rows, site.design.family, np.zeros(Sums.size(2))
    eta, terms = _predicted(site, query.coefficients, query.deal), as_glm(family).terms
    for start in range(0, rows.n, _BLOCK):
        at = slice(start, start + _BLOCK)
        exposure = rows.offset[at] if family.counts and rows.offset is not None else 0.0
        z = np.stack([np.ones_like(eta[at]), eta[at] - exposure - query.centre])
        y = rows.y[at] / site.basis.outcome_scale
        deviance, residual, variance = terms(query.line @ z + exposure, y)
        weighted = z if rows.weights is None else z * rows.weights[at]
        sums = Sums(weighted[0] @ deviance, weighted @ residual, (weighted * variance) @ z.T)
        total += sums.to_vector()
    return total
