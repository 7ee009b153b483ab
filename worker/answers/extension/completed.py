"""The likelihood sums of many completed data sets at once."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.schema import Floats
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.answers.extension.synthetic import Block, Synthetic
from fedlogit.worker.answers.registry import Site
from fedlogit.worker.rows import Rows


def completed_sums(
    site: Site, synthetic: Synthetic, numbers: Sequence[int], draws: Floats, betas: Floats
) -> Floats:
    """A row for each imputation, laid out as Sums."""
    total = np.zeros((len(numbers), Sums.size(betas.shape[1])))
    for block in synthetic.blocks(numbers, draws):
        at = block.imputations
        total[at] += _block_sums(site, synthetic.fixed, block, betas[at])
    return total


def _block_sums(site: Site, fixed: list[int], block: Block, betas: Floats) -> Floats:
    """A patient's copies share their X, so the copies are added up before X multiplies them."""
    rows, basis, (m, p) = site.rows, site.basis, betas.shape
    x = (rows.x[fixed, block.patients] - basis.centre[fixed, None]) / basis.scale[fixed, None]
    imputed = {j: (z - basis.centre[j]) / basis.scale[j] for j, z in block.imputed.items()}
    eta = (betas[:, fixed] @ x)[:, None]
    if rows.offset is not None:
        eta += rows.offset[block.patients] / basis.outcome_scale
    for j, z in imputed.items():
        eta = eta + betas[:, j, None, None] * z
    if site.study.family == "binomial":
        deviance, residual, variance = logistic_terms(eta, block.y)
    else:
        residual = block.y / basis.outcome_scale - eta
        deviance, variance = residual**2, np.ones(eta.shape)

    score, information = np.empty((m, p)), np.empty((m, p, p))
    score[:, fixed] = residual.sum(axis=1) @ x.T
    information[:, np.array(fixed, int)[:, None], fixed] = (variance.sum(axis=1)[:, None] * x) @ x.T
    for j, z in imputed.items():
        weighted = variance * z
        score[:, j] = np.einsum("msn,msn->m", residual, z)
        information[:, j, fixed] = information[:, fixed, j] = weighted.sum(axis=1) @ x.T
        for k in (k for k in imputed if k <= j):
            information[:, j, k] = np.einsum("msn,msn->m", weighted, imputed[k])
    triangle = information[:, *np.tril_indices(p)]
    return np.column_stack([deviance.sum(axis=(1, 2)), score, triangle])


def block_rows(site: Site, block: Block) -> Rows:
    """The block's first imputation, as plain rows."""
    real, copies = site.rows.take(block.patients), block.y.shape[1]
    x = np.tile(real.x, copies)
    for j, z in block.imputed.items():
        x[j] = z[0].ravel()
    offset = None if real.offset is None else np.tile(real.offset, copies)
    return Rows(x, block.y.ravel(), offset=offset)
