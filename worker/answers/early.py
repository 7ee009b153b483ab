"""Sums that travel with a guarded study's profile, and so spare it an exchange each.

Their counts have passed, but the backstop and the rule on rows for each term need the profile. So
a site gives them only as far as its own rows meet both, which the pooled rows then do too.
"""

import hashlib
import math
import secrets
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import whitener
from fedlogit.common.stats.secret_scale import secret_uniforms
from fedlogit.common.studies.course import starts_early, sums_products_early
from fedlogit.common.studies.profile import product_sums
from fedlogit.worker.answers.glore import whole_profile
from fedlogit.worker.answers.registry import Site, answers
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


@answers(mode="exact", opening=True, when=sums_products_early)
def early_products(site: Site) -> list[Fraction | int]:
    """A zero, then the sums that `profile` withholds. Or noise in place of them all."""
    safe, places = _enough_rows(site), product_sums(site.design)
    columns = (x for x in (*site.rows.x, site.rows.y) if ((x != 0) & (x != 1)).any())
    if safe and all(np.abs(x - x.mean()).max() <= _reach(x.std(), len(x)) for x in columns):
        totals = whole_profile(site)
        return [0, *(totals[at] for at in places)]
    return [Fraction(secrets.randbits(1000) + 1, 2**512) for _ in range(1 + len(places))]


def _reach(sd: Floats, n: int) -> Floats:
    return sd * math.sqrt(_MAX_SHARE * n)


@answers(mode="exact", opening=True, when=starts_early)
def own_start(site: Site) -> list[Fraction]:
    """For each column a precision, and that times the site's own slope.

    For the intercept it is the mean log odds less the log odds of the site's event rate.
    """
    rows, found = site.rows, np.zeros((len(site.design.names), 2))
    if _enough_rows(site):
        sample, stride = local_sample([rows])
        x = np.asarray(sample.x)
        centre, sd = x.mean(axis=1), x.std(axis=1)
        spread = np.abs(x - centre[:, None]).max(axis=1) < _reach(sd, sample.n)
        centre[0], sd[0] = 0, 1
        columns = [0, *(j for j in np.flatnonzero(spread).tolist() if j)]
        basis = Basis(centre=centre, scale=sd).select(columns)
        beta, precision = _blurred_fit(rows.select(columns), sample.select(columns), stride, basis)
        rate = float(rows.y.mean())
        precision[0] = rows.n * rate * (1 - rate)
        beta[0] -= math.log(rate / (1 - rate)) if precision[0] else 0
        found[columns] = np.column_stack([basis.scale**2, basis.scale * beta]) * precision[:, None]
    return list(map(Fraction, found.ravel()))


def _blurred_fit(rows: Rows, sample: Rows, stride: int, basis: Basis) -> tuple[Floats, Floats]:
    """At one site's exact fit its own score is zero, so the pooled score would be the others'."""
    beta, p = local_fit([rows], basis), len(basis.scale)
    information = stride * likelihood_sums(sample, basis, beta).information
    root = whitener(information + LOCAL_RIDGE * np.eye(p))
    # Seeded by digits that never leave the site, so that the same rows give the same result.
    draws = 2 * secret_uniforms(hashlib.sha256(beta.tobytes()).digest(), "start", 2 * p) - 1
    precision = np.maximum(1 / np.square(root).sum(axis=0) - LOCAL_RIDGE, 0)
    return beta + _BLUR * draws[:p] @ root, precision * (1 + draws[p:] / 10)
