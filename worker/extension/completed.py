"""The likelihood sums of many completed data sets at once."""

from collections.abc import Iterable, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.imputation import Imputation
from fedlogit.common.stats.newton import Sums
from fedlogit.common.wire.packing import digest
from fedlogit.worker.extension.synthetic import Block, Synthetic
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.rows import Rows

# Imputed values that may be kept from one round to the next.
_KEPT_VALUES = 2**23


def completed_sums(
    site: Site, plan: Imputation, numbers: Sequence[int], draws: Floats, betas: Floats
) -> Floats:
    """A row for each imputation, laid out as Sums."""
    total = np.zeros((len(numbers), Sums.size(betas.shape[1])))
    for block in _blocks(site, plan, numbers, draws):
        total[block.imputations] += _block_sums(site, block, betas[block.imputations])
    return total


def _blocks(site: Site, plan: Imputation, numbers: Sequence[int], draws: Floats) -> Iterable[Block]:
    """Those of the last request are kept if they are small. Drawing them again gives the same."""
    key = digest([plan, list(numbers), draws])
    last, kept = site.cache.get("completed", (None, []))
    if key != last:
        synthetic = Synthetic(site, plan)
        if len(numbers) * synthetic.values > _KEPT_VALUES:
            return synthetic.blocks(numbers, draws)
        kept = list(synthetic.blocks(numbers, draws))
        site.cache["completed"] = key, kept
    return list(kept)


def _block_sums(site: Site, block: Block, betas: Floats) -> Floats:
    """A patient's copies share their X, so the copies are added up before X multiplies them."""
    rows, basis, (m, p) = site.rows, site.basis, betas.shape
    fixed = [j for j in range(p) if j not in block.imputed]
    x = np.asarray(rows.x)[fixed, block.patients]
    x = (x - basis.centre[fixed, None]) / basis.scale[fixed, None]
    imputed = {j: (z - basis.centre[j]) / basis.scale[j] for j, z in block.imputed.items()}
    eta = (betas[:, fixed] @ x)[:, None]
    if rows.offset is not None:
        eta += rows.offset[block.patients] / basis.outcome_scale
    for j, z in imputed.items():
        eta = eta + betas[:, j, None, None] * z
    if site.design.family.binary:
        deviance, residual, variance = _logistic_terms(eta, block.y)
    else:
        residual = block.y / basis.outcome_scale - eta
        deviance, variance = (residual**2).sum(axis=(1, 2)), np.ones(eta.shape)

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
    return np.column_stack([deviance, score, triangle])


def _logistic_terms(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Each imputation's deviance, and each row's y - mu and mu (1 - mu).

    Half the work of `logistic_terms`, whose care for tiny residuals serves only to show separation.
    """
    size = np.abs(eta)
    tail = np.exp(-size)
    total = 1 + tail
    # One logarithm for all of a patient's copies. 2 to the power of MAX_REPLICATES still fits.
    logs = np.log(total.prod(axis=1)).sum(axis=1)
    lean = y - 0.5
    deviance = 2 * logs + size.sum(axis=(1, 2)) - 2 * np.einsum("msn,msn->m", lean, eta)
    larger = np.reciprocal(total, out=total)
    tail *= larger
    tail *= larger
    larger -= 0.5
    return deviance, lean - np.copysign(larger, eta, out=larger), tail


def block_rows(site: Site, block: Block) -> Rows:
    """The block's first imputation, as plain rows."""
    real, copies = site.rows.take(block.patients), block.y.shape[1]
    x = np.tile(real.x, copies)
    for j, z in block.imputed.items():
        x[j] = z[0].ravel()
    offset = None if real.offset is None else np.tile(real.offset, copies)
    return Rows(x, block.y.ravel(), offset=offset)
