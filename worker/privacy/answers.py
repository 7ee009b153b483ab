"""All that a private study can ask of a site. Each answer is one bounded sum."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.studies import fault_names
from fedlogit.common.queries.description import CLASSES
from fedlogit.common.queries.privacy import (
    PrivateFaults,
    PrivateFlow,
    PrivateHistogram,
    PrivateInformation,
    PrivateMoments,
    PrivateOutliers,
    PrivateRisks,
    PrivateScore,
)
from fedlogit.common.studies.row_choice import excluded
from fedlogit.common.wire.packing import digest
from fedlogit.worker.privacy import bounded
from fedlogit.worker.privacy.bounded import Bounded
from fedlogit.worker.privacy.rows import OUTSIDE
from fedlogit.worker.queries.registry import Site, answers, study_rows

# In standard deviations. Ordinary patients at high risk are weighted down too, but lie nearer.
_FAR = 5


def _disjoint(sizes: Sequence[int]) -> Bounded:
    return bounded.counts(np.repeat(np.arange(len(sizes)), sizes), len(sizes))


@answers(PrivateFlow, over=study_rows, predictor="none")
def private_flow(site: Site, query: PrivateFlow) -> Bounded:
    rows = site.rows
    classes = np.bincount(rows.y.astype(np.intp), minlength=CLASSES).tolist()
    return _disjoint([*excluded(rows.missing, site.study), rows.dropped, *classes])


@answers(PrivateFaults, over=study_rows, predictor="none")
def private_faults(site: Site, query: PrivateFaults) -> Bounded:
    required, ranged = fault_names(site.study)
    names = [*required, *(OUTSIDE + name for name in ranged)]
    return _disjoint([site.rows.missing.get(name, 0) for name in names])


def _combined(x: Sequence[Floats] | Floats, weights: Floats) -> Floats:
    """Not a matrix product: see `bounded`."""
    found = np.zeros(len(x[0]))
    for column, weight in zip(x, weights, strict=True):
        if weight:
            found += weight * column
    return found


def _weighted(
    site: Site, query: PrivateScore | PrivateInformation | PrivateOutliers
) -> tuple[Floats, Floats, Floats]:
    """The rows on the coordinator's scale, their risks, and weights that keep each within bounds.

    A weight does not depend on the row's outcome, so the weighted score is still unbiased
    (Kunsch, Stefanski and Carroll 1989).
    """
    scale, beta, longest, heaviest = query.scale, query.beta, query.longest, query.heaviest
    from scipy.special import expit

    key = digest([scale, beta, longest, heaviest])
    if site.cache.get("weighted at") != key:
        z = np.array([_combined(site.rows.x, weights) for weights in scale])
        risk, squares = expit(_combined(z, beta)), bounded.squared_lengths(z)
        weights = np.minimum(
            longest / (np.sqrt(squares) * np.maximum(risk, 1 - risk)),
            heaviest / (squares * risk * (1 - risk)),
        )
        site.cache.update({"weighted at": key, "weighted": (z, risk, np.minimum(weights, 1))})
    found: tuple[Floats, Floats, Floats] = site.cache["weighted"]
    return found


@answers(PrivateScore, over=study_rows, predictor="bounded")
def private_score(site: Site, query: PrivateScore) -> Bounded:
    z, risk, weights = _weighted(site, query)
    return bounded.total(z * (weights * (site.rows.y - risk) / query.longest))


@answers(PrivateInformation, over=study_rows, predictor="bounded")
def private_information(site: Site, query: PrivateInformation) -> Bounded:
    z, risk, weights = _weighted(site, query)
    weights = weights * weights if query.squared else weights
    return bounded.products(z * np.sqrt(weights * risk * (1 - risk) / query.heaviest))


@answers(PrivateOutliers, over=study_rows, predictor="bounded")
def private_outliers(site: Site, query: PrivateOutliers) -> Bounded:
    z, _, weights = _weighted(site, query)
    numeric = [any(part.level is None for part in parts) for parts in site.design.parts]
    distances = np.where(np.array(numeric)[:, None], np.abs(z), 0)
    far = (weights < 1) & (distances.max(axis=0) > _FAR)
    return bounded.counts(np.where(far, distances.argmax(axis=0), -1), len(z))


def _by_class(site: Site, cells: bounded.Cells, size: int, by_class: bool = True) -> Bounded:
    if not by_class:
        return bounded.counts(cells, size)
    return bounded.counts(site.rows.y.astype(np.intp) * size + cells, CLASSES * size)


@answers(PrivateRisks, over=study_rows, predictor="bounded")
def private_risks(site: Site, query: PrivateRisks) -> Bounded:
    cells = np.searchsorted(query.edges, _combined(site.rows.x, query.beta))
    return _by_class(site, cells, len(query.edges) + 1)


@answers(PrivateHistogram, over=study_rows, predictor="none")
def private_histogram(site: Site, query: PrivateHistogram) -> Bounded:
    values = site.rows.variables[str(query.variable)]
    cells = np.where(np.isnan(values), len(query.edges) + 1, np.searchsorted(query.edges, values))
    return _by_class(site, cells, len(query.edges) + 2, query.by_class)


@answers(PrivateMoments, over=study_rows, predictor="none")
def private_moments(site: Site, query: PrivateMoments) -> Bounded:
    u = np.clip((site.rows.variables[str(query.variable)] - query.middle) / query.half, -1, 1)
    powers = np.array([np.ones(len(u)), u, 2 * u * u - 1]) / 3**0.5
    # A gap makes its row's vector undefined, and such a row counts for nothing.
    return bounded.total(np.vstack([powers * (site.rows.y == i) for i in range(CLASSES)]))
