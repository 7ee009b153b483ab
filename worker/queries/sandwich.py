"""The middle of a sandwich estimate of the covariance, at a site."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.models.glm import Glm
from fedlogit.common.queries.fitting import (
    ClusterCount,
    ClusterScores,
    RowScores,
)
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.likelihood import likelihood_sums, linear_predictor, row_terms, sample_of
from fedlogit.worker.sums.rows import Rows
from fedlogit.worker.sums.site_effects import has_intercept, own_shift


def clusters(site: Site) -> tuple[Ints, int]:
    """Each row's cluster, numbered from 0, and how many there are."""
    if "clusters" not in site.cache:
        assert site.study.cluster
        ids, numbers = np.unique(site.rows.variables[site.study.cluster], return_inverse=True)
        site.cache["clusters"] = numbers, len(ids)
    found: tuple[Ints, int] = site.cache["clusters"]
    return found


def _scores(site: Site, beta: Floats) -> tuple[Rows, Floats, Floats, Floats]:
    """A row's score is its residual times (x - centre) / scale. Gives the rows and those three."""
    rows, basis = site.rows, site.basis
    family, eta, centre = site.design.family, linear_predictor(rows, basis, beta), basis.centre
    if site.study.site_model == "fixed":
        if not has_intercept(rows, family):
            return rows, np.zeros(rows.n), centre, basis.scale
        shift = own_shift(rows, basis, eta, family)
        eta += shift
        # The site's own intercept takes up the columns' means.
        row = likelihood_sums(
            rows, basis, np.append(beta[0] + shift, beta[1:]), family
        ).information[0]
        centre = centre + np.append(0, row[1:] / row[0]) * basis.scale
    return rows, row_terms(rows, basis, family, eta)[1], centre, basis.scale


@answers(RowScores, over=study_rows, predictor="fitted")
def row_scores(site: Site, query: RowScores) -> Floats:
    if not isinstance(family := site.design.family, Glm):
        sample = sample_of(site.rows, site.basis)
        scores = family.row_scores(sample, query.beta)
        return to_triangle((scores * sample.weights) @ scores.T)
    rows, residual, centre, scale = _scores(site, query.beta)
    if rows.weights is not None:
        residual /= np.sqrt(np.maximum(rows.weights, 1))

    def add(span: slice) -> Floats:
        total = np.zeros((len(query.beta), len(query.beta)))
        for at, z in centred_blocks(rows.x, centre, span):
            z *= residual[at]
            total += z @ z.T
        return total

    return to_triangle(np.sum(over_spans(rows.x, add), axis=0) / np.outer(scale, scale))


@answers(ClusterCount, over=study_rows, predictor="none")
def cluster_count(site: Site, query: ClusterCount) -> Floats:
    return np.array([clusters(site)[1]], float)


def _cluster_sets(site: Site, query: ClusterScores) -> Iterator[RowSet]:
    least = query.least
    numbers, count = clusters(site)
    sizes, name = np.bincount(numbers, minlength=count)[numbers], quoted(site.study.cluster or "")
    # These rows are all that the sum differs by from that of `row_scores`.
    yield RowSet(f"that share their {name} with another row", sizes > 1)
    if least > 1:
        yield RowSet(f"in clusters by {name} of fewer than {least} rows", sizes < least)


@answers(ClusterScores, over=_cluster_sets, predictor="fitted")
def cluster_scores(site: Site, query: ClusterScores) -> Floats:
    numbers, count = clusters(site)
    if isinstance(family := site.design.family, Glm):
        rows, residual, centre, scale = _scores(site, query.beta)
        columns = zip(rows.x, centre, scale, strict=True)
        totals = [np.bincount(numbers, (x - mid) * residual, count) / s for x, mid, s in columns]
    else:
        sample = sample_of(site.rows, site.basis)
        scores = family.row_scores(sample, query.beta) * sample.weights
        totals = [np.bincount(numbers, score, count) for score in scores]
    return to_triangle(np.inner(totals, totals))
