"""A random intercept for groups within a site, and that of a linear model for the site itself."""

import math
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.random_intercepts import GroupLikelihood, LinearMixedSums
from fedlogit.common.stats import newton
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.groups import Groups, by_group
from fedlogit.worker.sums.likelihood import linear_predictor, sample_of
from fedlogit.worker.sums.quadrature import marginal_sums
from fedlogit.worker.sums.rows import Rows
from fedlogit.worker.sums.site_effects import has_intercept, profiled


def _check_variances(values: Floats) -> None:
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise FedlogitError("a request has a variance that is negative or not a number")


def _for_pooled_intercept(sums: Sums) -> Floats:
    return np.append(sums.score[0], sums.information[0])


@answers(GroupLikelihood, over=study_rows, predictor="fitted")
def group_likelihood(site: Site, query: GroupLikelihood) -> Floats:
    _check_variances(np.array([query.variance]))
    (rows, groups), family = by_group(site.rows, site.study.group), site.design.family
    found = marginal_sums(rows, site.basis, query.beta, query.variance, family, groups)
    pooled = _for_pooled_intercept(found.sums)
    if site.study.site_model == "fixed" and has_intercept(rows, family):
        beta = np.append(_own_intercept(site, rows, groups, query), query.beta[1:])
        found = marginal_sums(rows, site.basis, beta, query.variance, family, groups)
        found = replace(found, sums=profiled(found.sums))
    elif site.study.site_model == "fixed":  # The site's intercept is infinite, and fits every row.
        nothing = Sums(0.0, 0 * found.sums.score, 0 * found.sums.information)
        found = replace(found, sums=nothing, precision=0.0, squares=0.0)
    varied = 0
    if family.binary and rows.n:
        events = groups.sum(rows.y)
        varied = int(np.count_nonzero((events > 0) & (events < np.diff(groups.bounds))))
    return np.concatenate([found.to_vector(), pooled, [varied, rows.n > 0]])


def _own_intercept(site: Site, rows: Rows, groups: Groups, query: GroupLikelihood) -> float:
    """The best one for the query's slopes and variance."""
    rest = linear_predictor(rows, site.basis, np.append(0, query.beta[1:]))
    rows, basis = replace(rows.select([0]), offset=rest), site.basis.select([0])
    state = Newton(query.beta[:1])
    for _ in range(100):
        at = marginal_sums(rows, basis, state.beta, query.variance, site.design.family, groups).sums
        state = newton.step(state, Sums(at.deviance, at.score[:1], at.information[:1, :1]), 1e-5)
        if state.status != "running":
            break
    return float(state.beta[0])


@answers(LinearMixedSums, over=study_rows, predictor="fitted")
def linear_mixed_sums(site: Site, query: LinearMixedSums) -> Floats:
    """Only the weight of a group's means depends on the ratio, so the rows are passed over once."""
    _check_variances(query.ratios)
    rows, groups = by_group(site.rows, site.study.group)
    if not rows.n:
        return np.zeros(query.size(site))
    sample = sample_of(rows, site.basis)
    columns = np.vstack([sample.z, sample.y - sample.offset - query.beta @ sample.z])
    sizes = groups.sum(sample.weights)
    means = np.array([groups.sum(column * sample.weights) for column in columns]) / sizes
    for column, own in zip(columns, means, strict=True):
        column -= own[groups.numbers]
    columns *= np.sqrt(sample.weights)
    within, parts = columns @ columns.T, []
    for ratio in query.ratios:
        products = within + (means * (sizes / (1 + ratio * sizes))) @ means.T
        sums = Sums(products[-1, -1], products[-1, :-1], products[:-1, :-1])
        pooled, determinant = _for_pooled_intercept(sums), np.log1p(ratio * sizes).sum()
        if site.study.site_model == "fixed":
            sums, determinant = profiled(sums), determinant + math.log(products[0, 0])
        parts += [sums.to_vector(), pooled, [determinant]]
    return np.concatenate([*parts, [groups.count, 1]])
