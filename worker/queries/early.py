"""Sums that travel with a guarded study's profile, and so spare it an exchange each.

Their counts have passed, but the check of leverage and the rule on rows for each term need the
profile. So a site gives them only as far as its own rows meet both, which the pooled rows then do
too.
"""

import hashlib
import math
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.profile import (
    EarlyProducts,
    OwnStart,
)
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import whitener
from fedlogit.common.stats.secret_scale import secret_uniforms
from fedlogit.common.studies.profile import product_sums
from fedlogit.worker.queries.glore import own_profile
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.likelihood import LOCAL_RIDGE, likelihood_sums, local_fit, local_sample
from fedlogit.worker.sums.rows import Rows

# One row's share of a column's spread here. Its pooled share is at most 1 / n more.
_MAX_SHARE = 0.5
# In the site's own standard errors, either way.
_BLUR = 0.8


def _enough_rows(site: Site) -> bool:
    if not site.guarded:
        raise FedlogitError("only a guarded study may ask for more with its profile")
    return site.rows.n >= max(site.policy.min_rows_per_term, 3) * len(site.design.names)


@answers(EarlyProducts, over=study_rows, predictor="none")
def early_products(site: Site, query: EarlyProducts) -> list[Fraction | int | None]:
    safe, places = _enough_rows(site), product_sums(site.design)
    columns = (x for x in (*site.rows.x, site.rows.y) if not _is_binary(x))
    if safe and all(np.abs(x - x.mean()).max() <= _reach(x.std(), len(x)) for x in columns):
        totals = own_profile(site)
        return [0, *(totals[at] for at in places)]
    return [None] * (1 + len(places))


def _is_binary(x: Floats) -> bool:
    # The first rows spare a pass over a measurement.
    return all(((some == 0) | (some == 1)).all() for some in (x[:64], x))


def _reach(sd: Floats, n: int) -> Floats:
    return sd * math.sqrt(_MAX_SHARE * n)


@answers(OwnStart, over=study_rows, predictor="none")
def own_start(site: Site, query: OwnStart) -> list[Fraction | int | None]:
    rows, enough, thin = site.rows, _enough_rows(site), _thin_columns(site)
    slopes = _own_slopes(rows, thin) if enough else np.zeros((len(rows.x), 2))
    answer: list[Fraction | int | None] = []
    for j, x in enumerate(rows.x):
        # Zeros would leave the other sites' slope, and the pooled one less that is the few rows'.
        answer += [None] * 3 if j in thin else [0, *map(Fraction, slopes[j])]
        answer.append(int(x @ rows.y) if enough and _is_binary(x) else None)
    return answer


def _thin_columns(site: Site) -> set[int]:
    """Those whose slopes tell of a set that has only a few rows here."""
    design, x, found = site.design, site.rows.x, set()
    terms = {
        term.name: {fold(name) for factor in term.factors for name in factor.variables}
        for term in design.formula.terms
    }
    for few in site.cache["counter"].thin.values():
        # Beside `age:sex`, the slope of `age` is that of one sex.
        own = set(map(fold, few.variables))
        near = {name for names in terms.values() if names & own for name in names}
        at = [j for term, names in terms.items() if names & near for j in design.term_columns[term]]
        within = [j for j in at if x[j][few.members].any() and not x[j][~few.members].any()]
        # A reference level has no column of its own, and so is in every slope of its term.
        found.update(within if any(x[j][few.members].all() for j in within) else at)
    return found


def _own_slopes(rows: Rows, thin: set[int]) -> Floats:
    sample, stride = local_sample([rows])
    x, found = np.asarray(sample.x), np.zeros((len(rows.x), 2))
    centre, sd = x.mean(axis=1), x.std(axis=1)
    spread = np.abs(x - centre[:, None]).max(axis=1) < _reach(sd, sample.n)
    centre[0], sd[0] = 0, 1
    columns = [0, *(j for j in np.flatnonzero(spread).tolist() if j and j not in thin)]
    basis = Basis(centre=centre, scale=sd).select(columns)
    beta, precision = _blurred_fit(rows.select(columns), sample.select(columns), stride, basis)
    rate = float(rows.y.mean())
    beta[0] = beta[0] - math.log(rate / (1 - rate)) if 0 < rate < 1 else 0
    found[columns] = np.column_stack([basis.scale**2, basis.scale * beta]) * precision[:, None]
    return found


def _blurred_fit(rows: Rows, sample: Rows, stride: int, basis: Basis) -> tuple[Floats, Floats]:
    """At one site's exact fit its own score is zero, so the pooled score would be the others'."""
    beta, p = local_fit([rows], basis), len(basis.scale)
    information = stride * likelihood_sums(sample, basis, beta).information
    root = whitener(information + LOCAL_RIDGE * np.eye(p))
    # The same rows give the same result. A fit is no secret seed, as a small table can be guessed.
    seed = hashlib.sha256(np.vstack([sample.y, *sample.x]).tobytes()).digest()
    draws = 2 * secret_uniforms(seed, "start", 2 * p) - 1
    precision = np.maximum(1 / np.square(root).sum(axis=0) - LOCAL_RIDGE, 0)
    return beta + _BLUR * draws[:p] @ root, precision * (1 + draws[p:] / 10)
