"""Draws the missing values again, given the parameters and everything else in their rows.

Each value is chosen among candidates by their likelihood under the study's own model (Bartlett et
al. 2015). A category's candidates are its levels. A number's are drawn from what the other
predictors say of it, and its present value is one of them, which makes the step exact.
A number that is far from normal takes the value of a row for which the same models predict alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import Sample, get_family
from fedlogit.common.models.families import FamilyName
from fedlogit.common.models.glm import Glm, as_glm
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.imputation import Coded, Regression
from fedlogit.worker.imputation import hazards
from fedlogit.worker.imputation.data_sets import DataSets

_CANDIDATES = 4
# Predictions for matching are worked out for this many rows at a time, over all chains.
_BLOCK_ROWS = 2**13
#: The log-likelihood of a value that a term is undefined at.
_NEVER = -1e300


def reaches(design: Design) -> tuple[float, ...]:
    """For each sweep, how far candidates lie from the present value, where 1 is independent of it.

    An outcome that is not binary can pin a value down, and then only near ones are taken.
    """
    return (1, 1) if design.family.binary else (1, 0.1, 1, 0.3)


def _log_likelihood(name: FamilyName, eta: Floats, y: Floats, sd: Floats) -> Floats:
    family = as_glm(get_family(name))
    if family.binary:
        return np.asarray(y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta))))
    return np.asarray(family.terms(eta, y)[0] / (-2 * sd[:, None] ** 2))


@dataclass(frozen=True)
class Sweep:
    data: DataSets
    regressions: list[Regression]
    #: A row for each chain, of the parameters and of this site's intercept in each regression.
    draws: Floats
    intercepts: Floats
    random: np.random.Generator

    def run(self, reach: float, *, matching: bool) -> None:
        """Matching does not start from the present value, so once in a cycle is enough for it."""
        for variable, start in self.data.incomplete:
            if variable.name in self.data.donors:
                if matching:
                    self.data.put(variable, start, self._matched(variable, start))
                continue
            at = self.data.gaps[variable.name]
            z = self.data.z[:, :, at]
            if variable.shares:
                shape = len(variable.shares), self.data.chains, len(at)
                candidates = np.zeros(shape) + np.arange(shape[0])[:, None, None]
                weights = self._of_levels(variable, start, z)
            else:
                candidates = self._numbers(start, z, reach)
                weights = self._of_categories(start, z, candidates)
            weights = np.fmax(weights + self._of_outcome(variable, candidates, at), _NEVER)
            totals = np.cumsum(np.exp(weights - weights.max(axis=0)), axis=0)
            chosen = (totals < self.random.random(totals.shape[1:]) * totals[-1]).sum(axis=0)
            self.data.put(variable, start, np.take_along_axis(candidates, chosen[None], axis=0)[0])

    def _matched(self, variable: Coded, start: int) -> Floats:
        site, donors = self.data.site, self.data.donors[variable.name]
        n, gaps, grid = site.rows.n, self.data.gaps[variable.name], donors.grid
        blocks = np.array_split(np.arange(n), min(1 + n * self.data.chains // _BLOCK_ROWS, n))
        predicted = np.hstack([self._predicted(variable, start, grid, at) for at in blocks])
        strata = site.rows.y if site.design.family.binary else np.zeros(n)
        return np.array([donors.match(own, gaps, strata, self.random) for own in predicted])

    def _predicted(self, variable: Coded, start: int, grid: Floats, at: Ints) -> Floats:
        """By chain and row, the number's mean and SD given the rest of the row and its outcome.

        The SD tells the rows apart where a curve makes both high and low values likely.
        """
        z, values = self.data.z[:, :, at], grid[:, None, None]
        spread, present = self._normal(start, z)
        weights = -(((values - z[:, start]) / spread + present) ** 2) / 2
        weights += self._of_categories(start, z, values)
        weights = np.fmax(weights + self._of_outcome(variable, values, at), _NEVER)
        weights = np.exp(weights - weights.max(axis=0))
        mean, square = np.tensordot([grid, grid**2], weights, 1) / weights.sum(axis=0)
        return np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0))], axis=-1)

    def _normal(self, start: int, z: Floats) -> tuple[Floats, Floats]:
        """A number's SD given the other predictors, and its present value in those units.

        It is normal as far as the linear regressions tell. `_of_categories` has the others.
        """
        precision, pull = np.zeros((len(z), 1)), np.zeros(z[:, 0].shape)
        for number, link in enumerate(self.regressions[:-1]):
            if link.target == start or (link.width > start and get_family(link.family).linear):
                beta, sd, _ = link.split(self.draws)
                slope = (1 if link.target == start else -beta[:, start]) / sd
                residual = (z[:, link.target] - self._eta(number, z)) / sd[:, None]
                precision += slope[:, None] ** 2
                pull += slope[:, None] * residual
        return precision**-0.5, pull / precision**0.5

    def _numbers(self, start: int, z: Floats, reach: float) -> Floats:
        spread, present = self._normal(start, z)
        # Two autoregressive steps make the present value exchangeable with the candidates.
        noise = self.random.standard_normal((1 + _CANDIDATES, *present.shape))
        stay = (1 - reach**2) ** 0.5
        standard = stay * (stay * present + reach * noise[0]) + reach * noise
        standard[0] = present
        return np.asarray(z[:, start] + spread * (standard - present))

    def _of_categories(self, start: int, z: Floats, candidates: Floats) -> Floats:
        """The log-likelihood of a number's candidates in the regressions of auxiliary levels."""
        change = candidates - z[:, start]
        total = np.zeros(change.shape)
        for number, link in enumerate(self.regressions[:-1]):
            if link.width > start and not get_family(link.family).linear:
                beta, sd, _ = link.split(self.draws)
                eta = self._eta(number, z) + beta[:, start, None] * change
                terms = _log_likelihood(link.family, eta, z[:, link.target], sd)
                total += terms * (1 - z[:, link.width : link.target].sum(axis=1))
        return total

    def _of_levels(self, variable: Coded, start: int, z: Floats) -> Floats:
        """The log-likelihood of each level in its own regressions and in those after them."""
        own, levels = slice(start, start + variable.width), np.arange(len(variable.shares))
        total = np.zeros((len(levels), *z[:, 0].shape))
        z[:, own] = 0
        for number, link in enumerate(self.regressions[:-1]):
            assert link.target is not None
            if link.width < start:
                continue
            (beta, sd, _), eta = link.split(self.draws), self._eta(number, z)
            if link.width == start:
                level = link.target - start + 1
                y, at_risk = levels == level, (levels == 0) | (levels >= level)
                total[at_risk] += _log_likelihood("binomial", eta, y[at_risk, None, None], sd)
            else:
                shifts = np.vstack([np.zeros(len(beta)), beta[:, own].T])[:, :, None]
                terms = _log_likelihood(link.family, eta + shifts, z[:, link.target], sd)
                total += terms * (1 - z[:, link.width : link.target].sum(axis=1))
        return total

    def _eta(self, number: int, z: Floats) -> Floats:
        link = self.regressions[number]
        eta = (link.split(self.draws)[0][:, None] @ z[:, : link.width])[:, 0]
        return np.asarray(eta + self.intercepts[:, number, None])

    def _of_outcome(self, variable: Coded, candidates: Floats, at: Ints) -> Floats:
        link, site = self.regressions[-1], self.data.site
        timed = site.design.family.several_columns
        if not (timed or isinstance(site.design.family, Glm)):
            return self._of_any_outcome(variable, candidates, at)
        (_, sd, _), basis, rows = link.split(self.draws), site.basis, site.rows
        slopes, x = self._slopes, self.data.x[:, :, at]
        columns, values = self.data.design_at(variable, candidates, at)
        x[:, columns] = basis.centre[columns, None]
        eta = (slopes[:, None] @ (x - basis.centre[:, None]))[:, 0] + self.intercepts[:, -1:]
        if rows.offset is not None:
            eta += rows.offset[at] / basis.outcome_scale
        for j, column in zip(columns, values, strict=True):
            eta = eta + slopes[:, j, None] * (column - basis.centre[j])
        if timed:
            return hazards.log_likelihood(eta, rows.y[at], self._baseline_hazards[:, at])
        return _log_likelihood(link.family, eta, rows.y[at] / basis.outcome_scale, sd)

    @cached_property
    def _slopes(self) -> Floats:
        """By chain and design column. A Cox model has none for the intercept."""
        beta, scale = self.regressions[-1].split(self.draws)[0], self.data.site.basis.scale
        return np.pad(beta, ((0, 0), (len(scale) - beta.shape[1], 0))) / scale

    @cached_property
    def _baseline_hazards(self) -> Floats:
        """By chain and row. Like the other parameters, they hold for a whole sweep."""
        rows, centre = self.data.site.rows, self.data.site.basis.centre
        etas = (self._slopes[:, None] @ (self.data.x - centre[:, None]))[:, 0]
        etas += 0 if rows.offset is None else rows.offset
        return np.array([hazards.baseline_hazards(rows, eta) for eta in etas])

    def _of_any_outcome(self, variable: Coded, candidates: Floats, at: Ints) -> Floats:
        """Without one linear predictor to adjust, each candidate needs a whole row of its own."""
        site, shape = self.data.site, (len(candidates), self.data.chains, len(at))
        basis, rows = site.basis, site.rows
        columns, values = self.data.design_at(variable, candidates, at)
        y = np.tile(rows.y[at], shape[0])
        offset = np.zeros(len(y)) if rows.offset is None else np.tile(rows.offset[at], shape[0])
        found = np.empty(shape)
        for chain, beta in enumerate(self.regressions[-1].split(self.draws)[0]):
            x = np.tile(self.data.x[chain][:, at], shape[0])
            for j, column in zip(columns, values, strict=True):
                x[j] = np.broadcast_to(column, shape)[:, chain].ravel()
            z = (x - basis.centre[:, None]) / basis.scale[:, None]
            with np.errstate(invalid="ignore"):  # a term may be undefined at a candidate
                own = site.design.family.row_deviances(Sample(z, y, np.ones(len(y)), offset), beta)
            found[:, chain] = own.reshape(shape[0], len(at)) / -2
        return found
