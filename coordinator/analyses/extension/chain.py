"""Fits the imputation models to the real rows, and draws their parameters."""

import math
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.extension.imputation import Step
from fedlogit.common.queries.extension import (
    MarkerLikelihood,
    MarkerProducts,
)
from fedlogit.common.stats.linalg import aliased_columns, inverse
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile
from fedlogit.coordinator.analyses.fitting.firth import firth_sums_of, fit_firth
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.engine.routine import Context, Routine, together

# In standard errors. The draws will scatter a whole one.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class MarkerModel:
    step: Step
    fit: Fit


def draw(fit: Fit, df: int | None, random: np.random.Generator, count: int) -> Floats:
    """Rows of coefficients and a residual SD, from their posterior under a flat prior.

    A logistic model has no `df`, and its posterior is taken as normal.
    """
    sd = np.ones((count, 1))
    if df is not None:
        sd = np.sqrt(fit.deviance / random.chisquare(df, (count, 1)))
    normal = random.standard_normal((count, len(fit.beta)))
    return np.hstack([fit.beta + sd * (normal @ np.linalg.cholesky(fit.covariance).T), sd])


def fit_chain(context: Context, profile: ExtensionProfile) -> Routine[list[MarkerModel]]:
    links, size = profile.columns.links, len(profile.columns.all)
    used = sorted({j for link in links for j in (link.target, *link.predictors)})
    query = MarkerProducts(chain=profile.chain, basis=profile.basis, columns=used)
    products = np.zeros((size, size))
    products[np.ix_(used, used)] = yield from context.ask(query)
    fits = (_fit(context, profile, products, link) for link in range(len(links)))
    return (yield from together(fits))


def _fit(
    context: Context, profile: ExtensionProfile, products: Floats, number: int
) -> Routine[MarkerModel]:
    link, n = profile.columns.links[number], profile.rows
    aliased = aliased_columns(products[np.ix_(link.predictors, link.predictors)])
    kept = [j for k, j in enumerate(link.predictors) if k not in aliased]
    if n <= len(kept):
        raise InputError(
            f"the imputation model of {quoted(link.factor.name)} has {len(kept)} terms, and so "
            f"needs more than {n} rows"
        )
    step = Step(predictors=kept, binary=profile.is_binary(link.target))
    covariance = inverse(products[np.ix_(kept, kept)])
    beta = covariance @ products[kept, link.target]
    if not step.binary:
        squares = products[link.target, link.target] - beta @ products[kept, link.target]
        return MarkerModel(step, Fit(beta, covariance, max(float(squares), 0)))

    # The least squares fit is the first Newton step from the null model.
    rate, null = float(profile.mean[link.target]), np.zeros(len(kept))
    null[0] = math.log(rate / (1 - rate))
    null_deviance = -2 * n * (rate * math.log(rate) + (1 - rate) * math.log1p(-rate))
    # Firth's penalty keeps the fit finite where X or Y separates the marker.
    fit = yield from fit_firth(
        firth_sums_of(
            context,
            MarkerLikelihood,
            chain=profile.chain,
            basis=profile.basis,
            columns=kept,
            link=number,
        ),
        null + beta / profile.sd[link.target],
        [profile.columns.names[j] for j in kept],
        n,
        tolerance=_TOLERANCE,
        fallback=(null, null_deviance),
    )
    return MarkerModel(step, fit)
