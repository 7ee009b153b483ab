"""The middle of a sandwich estimate of the covariance, at a site."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.models.glm import Glm
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.queries.glore import submodel
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.likelihood import likelihood_sums, linear_predictor, row_terms, sample_of
from fedlogit.worker.sums.rows import Rows
from fedlogit.worker.sums.site_effects import has_intercept, own_shift


def _clusters(site: Site) -> tuple[Ints, int]:
    """Each row's cluster, numbered from 0, and how many there are."""
    if "clusters" not in site.cache:
        assert site.study.cluster
        ids, numbers = np.unique(site.rows.variables[site.study.cluster], return_inverse=True)
        site.cache["clusters"] = numbers, len(ids)
    found: tuple[Ints, int] = site.cache["clusters"]
    return found


def _scores(site: Site, beta: Floats, **which: Any) -> tuple[Rows, Floats, Floats, Floats]:
    """A row's score is its residual times (x - centre) / scale. Gives the rows and those three."""
    rows, basis = submodel(site, **which)
    family, eta, centre = site.design.family, linear_predictor(rows, basis, beta), basis.centre
    if site.study.site_model == "fixed":
        if not has_intercept(rows, family):
            return rows, np.zeros(rows.n), centre, basis.scale
        shift, _ = own_shift(rows, basis, eta, family)
        eta += shift
        # The site's own intercept takes up the columns' means.
        row = likelihood_sums(
            rows, basis, np.append(beta[0] + shift, beta[1:]), family
        ).information[0]
        centre = centre + np.append(0, row[1:] / row[0]) * basis.scale
    return rows, row_terms(rows, basis, family, eta)[1], centre, basis.scale


@answers(when=lambda study: study.robust and not study.cluster)
def row_scores(site: Site, beta: Floats, **which: Any) -> Floats:
    """The sum of each row's score times itself. A weighted row is that many patients."""
    if not isinstance(family := site.design.family, Glm):
        sample = sample_of(*submodel(site, **which))
        scores = family.row_scores(sample, beta)
        return to_triangle((scores * sample.weights) @ scores.T)
    rows, residual, centre, scale = _scores(site, beta, **which)
    if rows.weights is not None:
        residual /= np.sqrt(np.maximum(rows.weights, 1))

    def add(span: slice) -> Floats:
        total = np.zeros((len(beta), len(beta)))
        for at, z in centred_blocks(rows.x, centre, span):
            z *= residual[at]
            total += z @ z.T
        return total

    return to_triangle(np.sum(over_spans(rows.x, add), axis=0) / np.outer(scale, scale))


@answers(when=lambda study: study.cluster)
def cluster_count(site: Site) -> Floats:
    return np.array([_clusters(site)[1]], float)


def _cluster_sets(site: Site, least: int, **_: Any) -> Iterator[RowSet]:
    numbers, count = _clusters(site)
    sizes, name = np.bincount(numbers, minlength=count)[numbers], quoted(site.study.cluster or "")
    # These rows are all that the sum differs by from that of `row_scores`.
    yield RowSet(f"that share their {name} with another row", sizes > 1)
    if least > 1:
        yield RowSet(f"in clusters by {name} of fewer than {least} rows", sizes < least)


@answers(when=lambda study: study.cluster, over=_cluster_sets)
def cluster_scores(site: Site, beta: Floats, least: int, **which: Any) -> Floats:
    """The sum of each cluster's score times itself.

    With few clusters it can be solved for their scores. Then `least` is the rows that each needs.
    """
    numbers, count = _clusters(site)
    if isinstance(family := site.design.family, Glm):
        rows, residual, centre, scale = _scores(site, beta, **which)
        columns = zip(rows.x, centre, scale, strict=True)
        totals = [np.bincount(numbers, (x - mid) * residual, count) / s for x, mid, s in columns]
    else:
        sample = sample_of(*submodel(site, **which))
        scores = family.row_scores(sample, beta) * sample.weights
        totals = [np.bincount(numbers, score, count) for score in scores]
    return to_triangle(np.inner(totals, totals))
