"""The deviance, score and information of a site's rows."""

from collections.abc import Callable, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family, Sample
from fedlogit.common.models.binomial import BINOMIAL
from fedlogit.common.models.glm import Glm, as_glm
from fedlogit.common.stats import newton
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Newton, Sums, rough_pays
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.rows import Rows, join
from fedlogit.worker.sums.squares import Squares, double_squares, fits_single, single_squares

# On the standardised scale. It keeps a local fit finite at a site with one outcome class.
LOCAL_RIDGE = 0.1
# A large site starts from this many rows for each term.
_SAMPLE_ROWS_PER_TERM = 200
_LONGEST_LAST_STEP = 3.0
_ALL = slice(None)


def sample_of(rows: Rows, basis: Basis) -> Sample:
    """The rows as a family takes them, which is a copy."""
    z = np.empty((len(rows.x), rows.n))
    # Each column is still in the cache when it is scaled.
    for out, column, centre, scale in zip(z, rows.x, basis.centre, basis.scale, strict=True):
        np.divide(np.subtract(column, centre, out=out), scale, out=out)
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    offset = np.zeros(rows.n) if rows.offset is None else rows.offset / basis.outcome_scale
    y = rows.y / basis.outcome_scale
    return Sample(z, y, weights, offset, rows.outcome, rows.case_weights, rows.baseline)


def linear_predictor(rows: Rows, basis: Basis, beta: Floats) -> Floats:
    slope = beta / basis.scale
    eta = np.zeros(rows.n) if rows.offset is None else rows.offset / basis.outcome_scale

    def add(span: slice) -> None:
        for at, z in centred_blocks(rows.x, basis.centre, span):
            eta[at] += slope @ z

    over_spans(rows.x, add)
    return eta


def row_terms(
    rows: Rows, basis: Basis, family: Family, eta: Floats, at: slice = _ALL
) -> tuple[Floats, Floats, Floats]:
    """The deviance, residual and variance of the rows `at`, each times its weight."""
    y = rows.y[at] if basis.outcome_scale == 1 else rows.y[at] / basis.outcome_scale
    terms = as_glm(family).terms(eta, y)
    if rows.weights is not None:
        for values in terms:
            values *= rows.weights[at]
    return terms


def likelihood_sums(
    rows: Rows,
    basis: Basis,
    beta: Floats,
    family: Family = BINOMIAL,
    *,
    squares: Squares | None = double_squares,
    beside: Callable[[slice, Floats, Floats], None] | None = None,
) -> Sums:
    """On the standardised scale. For a Gaussian outcome the deviance is the sum of squares.

    The sums of a Glm are taken in blocks, on all cores, and the two options are for those.
    Without `squares`, the information is left at zero, which spares half of the work. `beside`
    is shown each block: its rows, its centred columns and its linear predictor.
    """
    if not isinstance(family, Glm):
        return family.sums(sample_of(rows, basis), beta)
    p = len(beta)
    # Scaling the p sums afterwards is cheaper than scaling every row.
    slope = beta / basis.scale

    def add(span: slice) -> tuple[float, Floats, Floats]:
        total, score, information = 0.0, np.zeros(p), np.zeros((p, p))
        for at, z in centred_blocks(rows.x, basis.centre, span):
            eta = slope @ z
            if rows.offset is not None:
                eta += rows.offset[at] / basis.outcome_scale
            deviance, residual, variance = row_terms(rows, basis, family, eta, at)
            if beside:
                beside(at, z, eta)
            total += deviance.sum()
            score += np.dot(z, residual)  # for so short a result, `@` would hold the GIL
            if squares:
                information += squares(z, variance)
        return total, score, information

    deviance, score, information = map(sum, zip(*over_spans(rows.x, add), strict=True))
    return Sums(deviance, score / basis.scale, information / np.outer(basis.scale, basis.scale))


def rough_sums(rows: Rows, basis: Basis, beta: Floats, family: Family = BINOMIAL) -> Sums:
    """The deviance and score are exact, but the information may be good only for a step."""
    if isinstance(family, Glm) and rough_pays(rows.n, len(beta)):
        # The first rows nearly always tell, so a pass is seldom wasted.
        _, z = next(centred_blocks(rows.x, basis.centre, slice(0, rows.n)))
        if fits_single(single_squares(z, np.ones(1))):
            sums = likelihood_sums(rows, basis, beta, family, squares=single_squares)
            if fits_single(sums.information * np.outer(basis.scale, basis.scale)):
                return sums
    return likelihood_sums(rows, basis, beta, family)


def local_sample(pieces: Sequence[Rows]) -> tuple[Rows, int]:
    """Enough rows for a rough fit, and how many rows each stands for."""
    stride = max(sum(rows.n for rows in pieces) // (_SAMPLE_ROWS_PER_TERM * len(pieces[0].x)), 1)
    return join([r.take(np.arange(0, r.n, stride)) if stride > 1 else r for r in pieces]), stride


def local_fit(
    pieces: Sequence[Rows],
    basis: Basis,
    ridge: float = LOCAL_RIDGE,
    *,
    family: Family = BINOMIAL,
) -> Floats:
    """A rough, lightly penalised fit to this site's rows alone."""
    return _own_fit(pieces, *local_sample(pieces), basis, ridge, family)


def _score(rows: Rows, basis: Basis, beta: Floats, family: Family) -> Floats:
    if isinstance(family, Glm):
        return likelihood_sums(rows, basis, beta, family, squares=None).score
    return family.score(sample_of(rows, basis), beta)


def _own_fit(
    pieces: Sequence[Rows], sample: Rows, stride: int, basis: Basis, ridge: float, family: Family
) -> Floats:
    first = family.first_guess(sample_of(sample, basis))
    state = Newton(first)
    for _ in range(25):
        sums = likelihood_sums(sample, basis, state.beta, family)
        sums = sums.penalised(state.beta - first, ridge)
        state = newton.step(state, sums, tolerance=0.1)
        if state.status != "running":
            break
    if stride < 2 or state.status != "converged" or not len(first):
        return state.beta
    # One step with all rows' score and the sample's information saves a whole round. The floor
    # keeps that step short for a rare column, of which the sample has little or nothing.
    score = sum(_score(rows, basis, state.beta, family) for rows in pieces)
    diagonal = sums.information.diagonal()
    information = sums.information + np.diag(np.maximum(np.median(diagonal) / 2 - diagonal, 0))
    step = solve(stride * information, score - ridge * (state.beta - first))
    if np.abs(step).max() > _LONGEST_LAST_STEP:
        # The sample is unlike the rest, as when events and others alternate in a matched file.
        return _own_fit(pieces, join(list(pieces)), 1, basis, ridge, family)
    return state.beta + step
