"""All that a private study can ask of a site. Each answer is one bounded sum."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.studies import fault_names
from fedlogit.common.studies.row_choice import excluded
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import digest
from fedlogit.worker.privacy import bounded
from fedlogit.worker.privacy.bounded import Bounded
from fedlogit.worker.privacy.rows import NO_OUTCOME, OUTSIDE
from fedlogit.worker.queries.registry import Site, answers

_CLASSES = NO_OUTCOME + 1
# In standard deviations. Ordinary patients at high risk are weighted down too, but lie nearer.
_FAR = 5


def _fits(study: Study) -> bool:
    return not study.describe


def _describes(study: Study) -> bool:
    return study.describe


def _disjoint(sizes: Sequence[int]) -> Bounded:
    return bounded.counts(np.repeat(np.arange(len(sizes)), sizes), len(sizes))


@answers(noisy=True)
def private_flow(site: Site) -> Bounded:
    """The rows that each condition removes, the incomplete ones, and the rest by outcome."""
    rows = site.rows
    classes = np.bincount(rows.y.astype(np.intp), minlength=_CLASSES).tolist()
    return _disjoint([*excluded(rows.missing, site.study), rows.dropped, *classes])


@answers(noisy=True)
def private_faults(site: Site) -> Bounded:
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
    site: Site, scale: Floats, beta: Floats, longest: float, heaviest: float
) -> tuple[Floats, Floats, Floats]:
    """The rows on the coordinator's scale, their risks, and weights that keep each within bounds.

    A weight does not depend on the row's outcome, so the weighted score is still unbiased
    (Kunsch, Stefanski and Carroll 1989).
    """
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


@answers(noisy=True, when=_fits)
def private_score(
    site: Site, scale: Floats, beta: Floats, longest: float, heaviest: float
) -> Bounded:
    """In units of `longest`."""
    z, risk, weights = _weighted(site, scale, beta, longest, heaviest)
    return bounded.total(z * (weights * (site.rows.y - risk) / longest))


@answers(noisy=True, when=_fits)
def private_information(
    site: Site, scale: Floats, beta: Floats, longest: float, heaviest: float, squared: bool = False
) -> Bounded:
    """In units of `heaviest`. With `squared` weights, it is the variance of the score."""
    z, risk, weights = _weighted(site, scale, beta, longest, heaviest)
    weights = weights * weights if squared else weights
    return bounded.products(z * np.sqrt(weights * risk * (1 - risk) / heaviest))


@answers(noisy=True, when=_fits)
def private_outliers(
    site: Site, scale: Floats, beta: Floats, longest: float, heaviest: float
) -> Bounded:
    """The rows that are weighted down and far out, each under its farthest numeric column."""
    z, _, weights = _weighted(site, scale, beta, longest, heaviest)
    numeric = [any(part.level is None for part in parts) for parts in site.design.parts]
    distances = np.where(np.array(numeric)[:, None], np.abs(z), 0)
    far = (weights < 1) & (distances.max(axis=0) > _FAR)
    return bounded.counts(np.where(far, distances.argmax(axis=0), -1), len(z))


def _by_class(site: Site, cells: bounded.Cells, size: int, by_class: bool = True) -> Bounded:
    if not by_class:
        return bounded.counts(cells, size)
    return bounded.counts(site.rows.y.astype(np.intp) * size + cells, _CLASSES * size)


@answers(noisy=True, when=_fits)
def private_risks(site: Site, beta: Floats, edges: Floats) -> Bounded:
    """A histogram of the linear predictor for each outcome."""
    cells = np.searchsorted(edges, _combined(site.rows.x, beta))
    return _by_class(site, cells, len(edges) + 1)


@answers(noisy=True, when=_describes)
def private_histogram(site: Site, variable: int, edges: Floats, by_class: bool) -> Bounded:
    """The rows up to each edge and above the one before, those above the last, and the gaps."""
    values = site.rows.variables[str(variable)]
    cells = np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))
    return _by_class(site, cells, len(edges) + 2, by_class)


@answers(noisy=True, when=_describes)
def private_moments(site: Site, variable: int, middle: float, half: float) -> Bounded:
    """By outcome, the sums of 1, u and 2u^2 - 1 over the root of 3, where u runs from -1 to 1."""
    u = np.clip((site.rows.variables[str(variable)] - middle) / half, -1, 1)
    powers = np.array([np.ones(len(u)), u, 2 * u * u - 1]) / 3**0.5
    # A gap makes its row's vector undefined, and such a row counts for nothing.
    return bounded.total(np.vstack([powers * (site.rows.y == i) for i in range(_CLASSES)]))
