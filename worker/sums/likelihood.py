"""The deviance, score and information of a site's rows."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.family import DISTRIBUTIONS, Family
from fedlogit.common.stats import newton
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.rows import Rows, join

# On the standardised scale. It keeps a local fit finite at a site with one outcome class.
_LOCAL_RIDGE = 0.1
# A large site starts from this many rows for each term.
_SAMPLE_ROWS_PER_TERM = 200


def linear_predictor(rows: Rows, basis: Basis, beta: Floats) -> Floats:
    slope = beta / basis.scale
    eta = np.zeros(rows.n) if rows.offset is None else rows.offset / basis.outcome_scale

    def add(span: slice) -> None:
        for at, z in centred_blocks(rows.x, basis.centre, span):
            eta[at] += slope @ z

    over_spans(rows.x, add)
    return eta


def likelihood_sums(
    rows: Rows, basis: Basis, beta: Floats, family: Family = "binomial", *, curved: bool = True
) -> Sums:
    """On the standardised scale. For a Gaussian outcome the deviance is the sum of squares.

    Unless `curved`, the information is left at zero, which spares most of the work.
    """
    p, terms = len(beta), DISTRIBUTIONS[family].terms
    # Scaling the p sums afterwards is cheaper than scaling every row.
    slope = beta / basis.scale

    def add(span: slice) -> tuple[float, Floats, Floats]:
        total, score, information = 0.0, np.zeros(p), np.zeros((p, p))
        for at, z in centred_blocks(rows.x, basis.centre, span):
            eta = slope @ z
            if rows.offset is not None:
                eta += rows.offset[at] / basis.outcome_scale
            deviance, residual, variance = terms(eta, rows.y[at] / basis.outcome_scale)
            if rows.weights is not None:
                for values in deviance, residual, variance:
                    values *= rows.weights[at]
            total += deviance.sum()
            score += z @ residual
            if curved:
                z *= np.sqrt(variance)
                information += z @ z.T
        return total, score, information

    deviance, score, information = map(sum, zip(*over_spans(rows.x, add), strict=True))
    return Sums(deviance, score / basis.scale, information / np.outer(basis.scale, basis.scale))


def local_fit(pieces: Sequence[Rows], basis: Basis, ridge: float = _LOCAL_RIDGE) -> Floats:
    """A rough, lightly penalised logistic fit to this site's rows alone."""
    p = len(basis.scale)
    stride = sum(rows.n for rows in pieces) // (_SAMPLE_ROWS_PER_TERM * p)
    sample = join([r.take(np.arange(0, r.n, stride)) if stride > 1 else r for r in pieces])
    state = Newton(np.zeros(p))
    for _ in range(25):
        sums = likelihood_sums(sample, basis, state.beta).penalised(state.beta, ridge)
        state = newton.step(state, sums, tolerance=0.1)
        if state.status != "running":
            break
    if stride < 2 or state.status != "converged":
        return state.beta
    # One step with all rows' score and the sample's information saves a whole round. The floor
    # keeps that step short for a rare column, of which the sample has little or nothing.
    score = sum(likelihood_sums(rows, basis, state.beta, curved=False).score for rows in pieces)
    diagonal = sums.information.diagonal()
    information = sums.information + np.diag(np.maximum(np.median(diagonal) / 2 - diagonal, 0))
    return state.beta + solve(stride * information, score - ridge * state.beta)
