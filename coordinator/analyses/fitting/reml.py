"""A linear model with one random intercept, by restricted maximum likelihood (REML).

Once the ratio of the intercepts' variance to the residual variance is given, the fit is generalised
least squares, whose sums add over the sites. So only that ratio is searched for, in two exchanges.
The first asks for the sums on a coarse grid. The second asks at Chebyshev points around the best of
those, between which a polynomial gives the sums to about ten digits.

The search is over log(1 + rows * ratio), which is called the position here. It is 0 where the
variance is, and the sums are equally smooth in it whatever the sizes of the groups.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FitError, InputError
from fedlogit.common.queries.random_intercepts import LinearMixedSums, LinearTotals
from fedlogit.common.stats.linalg import inverse
from fedlogit.common.stats.newton import Sums
from fedlogit.coordinator.analyses.diagnosis import check_rank
from fedlogit.coordinator.analyses.fitting import fixed_sites, random_sites
from fedlogit.coordinator.analyses.fitting.groups import check_groups, group_remarks, one_row_each
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine

_SPACING, _POINTS = 1.25, 15
_LARGEST_RATIO = 1e8
# Of the outcome's variance. A residual variance under this is lost in rounding.
_PERFECT = 1e-12


@dataclass(frozen=True)
class _Solution:
    """Generalised least squares at one ratio, on the standardised scale."""

    beta: Floats
    #: For a residual variance of 1.
    covariance: Floats
    #: The penalised sum of squares.
    squares: float
    #: The part of the REML criterion that is not from the residual variance.
    determinants: float

    def criterion(self, df: float) -> float:
        """Minus twice the restricted log-likelihood, at the best residual variance."""
        return self.determinants + df * (1 + math.log(2 * math.pi * max(self.squares, 1e-300) / df))


def _solved(problem: Problem, start: Floats, totals: Floats) -> _Solution:
    """`totals` are those for one ratio, of the residuals from `start`."""
    p = len(start)
    sums, pooled = Sums.from_vector(totals[: Sums.size(p)], p), totals[Sums.size(p) : -1]
    covariance = inverse(sums.information)
    step = covariance @ sums.score
    squares = sums.deviance - float(step @ sums.score)
    determinants = totals[-1] + np.linalg.slogdet(sums.information)[1]
    if problem.context.study.site_model == "fixed":
        # The sites' own intercepts, which they have counted, take the place of the first column.
        determinants -= math.log(sums.information[0, 0])
        step[0] = (pooled[0] - pooled[2:] @ step[1:]) / pooled[1]
        carry = fixed_sites.to_pooled(covariance, pooled[1:])
        covariance = carry @ covariance @ carry.T
    return _Solution(start + step, covariance, squares, float(determinants))


class Reml(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        context, weight, p = problem.context, problem.profile.weight, len(problem.columns)
        grid = np.arange(0, math.log(weight * _LARGEST_RATIO) + 2 * _SPACING, _SPACING)
        start = (yield from problem.null_model()).beta
        totals = yield from context.ask(LinearMixedSums(beta=start, ratios=np.expm1(grid) / weight))
        absorbed = totals.sites - 1 if context.study.site_model == "fixed" else 0
        df = weight - p - absorbed
        best, start = _on_grid(problem, start, totals, df)

        ends = grid[max(best - 1, 0)], grid[best + 1]
        nodes = chebyshev.chebpts2(_POINTS)
        positions = np.interp(nodes, (-1, 1), ends)
        query = LinearMixedSums(beta=start, ratios=np.expm1(positions) / weight)
        by_ratio = (yield from context.ask(query)).by_ratio
        near = [_solved(problem, start, row) for row in by_ratio]
        criteria = np.array([each.criterion(df) for each in near])
        curve = Chebyshev(chebyshev.chebfit(nodes, criteria - criteria.min(), _POINTS - 1))
        roots = np.asarray(curve.deriv().roots(), complex)
        candidates = np.append([-1.0, 1.0], roots.real[(roots.imag == 0) & (np.abs(roots) < 1)])
        node = float(candidates[np.argmin(curve(candidates))])
        found = _solved(problem, start, _interpolated(nodes, by_ratio, node))
        ratio = math.expm1(np.interp(node, (-1, 1), ends)) / weight

        # Satterthwaite's (1946) degrees of freedom, from the variance of each variance's logarithm.
        to_user, spread = problem.to_user, np.full(p, 1 / df)
        if ratio and (curvature := curve.deriv(2)(node)) > 0:
            variances = [e.squares * ((to_user @ e.covariance) * to_user).sum(axis=1) for e in near]
            spread += _interpolated(nodes, np.log(variances), node, order=1) ** 2 / curvature
        remarks = _remarks(problem, found, ratio, totals, df)
        return Fit(
            found.beta, found.covariance, found.squares,
            nuisance=absorbed, remarks=remarks, dfs=1 / spread,
        )  # fmt: skip


def _interpolated(nodes: Floats, values: Floats, at: float, order: int = 0) -> Floats:
    """The polynomial through each column of `values`, or its derivative of that order."""
    series = chebyshev.chebfit(nodes, values, len(nodes) - 1)
    return np.asarray(chebyshev.chebval(at, chebyshev.chebder(series, order)))


def _on_grid(
    problem: Problem, start: Floats, totals: LinearTotals, df: float
) -> tuple[int, Floats]:
    """The best point of the grid and its coefficients. Raises if the model has no estimate."""
    study, p, weight = problem.context.study, len(start), problem.profile.weight
    groups = f"the groups of {quoted(study.group)}" if study.group else "the sites"
    if not study.group and totals.groups < 2:
        raise InputError("random site effects need two or more sites with rows, and there is one")
    check_groups(study.group or "site", totals.groups)
    if totals.groups >= weight:
        raise one_row_each(study.group or "site")
    information = Sums.from_vector(totals.by_ratio[0, : Sums.size(p)], p).information
    if study.site_model == "fixed":
        fixed_sites.check_within(problem.names, information)
    check_rank(problem.names, information)
    if df < 2:
        raise InputError(f"{weight:g} rows are too few for the terms and two variances")
    found = [_solved(problem, start, totals.by_ratio[0])]
    if found[0].squares < _PERFECT * weight:
        raise FitError("the terms fit the outcome exactly, so there is no variance to estimate")
    for row in totals.by_ratio[1:]:
        try:
            found.append(_solved(problem, start, row))
        except np.linalg.LinAlgError:  # At a huge ratio, all that is known between groups is lost.
            break
    criteria = np.array([each.criterion(df) for each in found])
    # The first points reach to a ratio of about 10. Far beyond that, rounding would be seen too.
    if np.ptp(criteria[: round(math.log(10 * weight) / _SPACING) + 1]) < 1e-6 + 1e-12 * weight:
        raise InputError(
            f"the model's other terms already give each of {groups} its own intercept, so their "
            "variance cannot be estimated; take out those terms or the random intercept"
        )
    best = int(criteria.argmin())
    if best == len(found) - 1:
        raise FitError(
            f"the outcome hardly varies within {groups}, given the terms, so the residual variance "
            "has no estimate above 0; use one row for each"
        )
    return best, found[best].beta


def _remarks(
    problem: Problem, found: _Solution, ratio: float, totals: LinearTotals, df: float
) -> Remarks:
    study, basis = problem.context.study, problem.basis
    sd = math.sqrt(ratio * found.squares / df) * basis.outcome_scale
    # Unlike the estimates, the criterion depends on the units of the columns.
    units = np.log(basis.scale).sum() + df * math.log(basis.outcome_scale)
    criterion = found.criterion(df) + 2 * float(units)
    parameters = problem.profile.weight - df + 2
    keys = {"reml_criterion": criterion, "aic": criterion + 2 * parameters}
    own = Remarks({**keys, "deviance": None, "null_deviance": None})
    if study.group:
        return own + group_remarks(study, sd, totals.groups, totals.sites)
    return own + random_sites.site_remarks(sd, totals.sites)
