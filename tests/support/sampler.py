"""The exact posterior, by simulation."""

import numpy as np
from scipy import stats

from support.cohorts import matrices, pooled


def sampled_posterior(formula, frame, prior_variance, draws=400_000):
    """Importance sampling from a t around the MLE, adapted once. Shares no code with EP."""
    y, x, _ = matrices(formula, frame)
    rows, counts = np.unique(x * (2 * y - 1)[:, None], axis=0, return_counts=True)

    def log_likelihood(beta):
        with np.errstate(over="ignore"):  # such a draw has no weight
            return -np.log(1 + np.exp(-beta @ rows.T)) @ counts

    mle = pooled(formula, frame)
    standardise = np.diag(x.std(axis=0))
    standardise[0] = x.mean(axis=0)
    root = np.eye(x.shape[1]) / prior_variance**0.5 if prior_variance else standardise / 1000
    mean, covariance = mle.params, mle.cov_params()
    for seed, size in enumerate([40_000, draws]):
        proposal = stats.multivariate_t(mean, covariance, df=10, seed=seed)
        beta = proposal.rvs(size)
        blocks = np.array_split(beta, size // 500)
        log_weight = np.concatenate([log_likelihood(block) for block in blocks])
        log_weight -= ((beta @ root.T) ** 2).sum(axis=1) / 2 + proposal.logpdf(beta)
        weight = np.exp(log_weight - log_weight.max())
        mean, covariance = np.average(beta, 0, weight), np.cov(beta.T, aweights=weight)
    assert weight.sum() ** 2 / (weight**2).sum() > draws / 3
    return mean, np.sqrt(np.diag(covariance))
