"""The sums for Firth's penalised likelihood, which `common.stats.firth` explains."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.firth import FirthSums
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.rows import Rows


def firth_sums(
    rows: Rows, basis: Basis, beta: Floats, anchor: Floats | None, root: Floats | float
) -> Floats:
    """FirthSums as a vector. Before there is an anchor, `root` is every row's leverage."""
    p = len(beta)

    def add(span: slice) -> Floats:
        total = np.zeros(FirthSums.size(p))
        for at, z in centred_blocks(rows.x, basis.centre, span):
            z /= basis.scale[:, None]
            y = rows.y[at]
            offset = 0.0 if rows.offset is None else rows.offset[at]
            weights = np.ones(len(y)) if rows.weights is None else rows.weights[at]
            deviance, residual, variance = logistic_terms(beta @ z + offset, y)
            if anchor is None:
                leverage, at_anchor = weights * root, np.zeros(p)
            else:
                _, before, spread = logistic_terms(anchor @ z + offset, y)
                white = np.dot(root, z)
                leverage = weights * spread * np.einsum("ij,ij->j", white, white)
                at_anchor = z @ (leverage * (before + 0.5 - y))
            real, pseudo = z * np.sqrt(weights * variance), z * np.sqrt(leverage * variance)
            plain = Sums(float(weights @ deviance), z @ (weights * residual), real @ real.T)
            score = z @ (leverage * (residual + 0.5 - y))
            total += FirthSums(plain, score, pseudo @ pseudo.T, at_anchor).to_vector()
        return total

    return np.asarray(np.sum(over_spans(rows.x, add), axis=0))
