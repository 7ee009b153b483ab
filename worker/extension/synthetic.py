"""A site's completed data sets: its real rows, and synthetic copies with Y and markers drawn.

They are never stored. Each block is drawn again when it is needed, from a generator keyed to it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedlogit.common.errors import FedlogitError
from fedlogit.common.extension import job, markers, residual_sd
from fedlogit.common.formula import Factor
from fedlogit.common.imputation import Imputation, Step
from fedlogit.common.schema import Floats
from fedlogit.common.wire import pack
from fedlogit.worker.answers.registry import Site
from fedlogit.worker.extension.columns import multiply, observed
from fedlogit.worker.extension.external import external_mean

# Rows of one completed data set in a block, and of all those that are worked on at once.
# The first is part of what a seed means.
_BLOCK_ROWS = 2**13
_BATCH_ROWS = 2**15


@dataclass(frozen=True)
class Block:
    """Some patients in some imputations. Copy 0 of each patient is the real row."""

    patients: slice
    #: Among the imputations that were asked for.
    imputations: slice
    #: Copies by patients.
    y: Floats
    #: The design columns that hold a marker, each imputations by copies by patients.
    imputed: dict[int, Floats]


class Synthetic:
    def __init__(self, site: Site, plan: Imputation) -> None:
        self._site, self._plan = site, plan
        if job(site.study).replicates not in (None, plan.replicates):
            raise FedlogitError("the replicates asked for are not the study's")
        self._real = observed(site, plan.order)
        self._expected = external_mean(site)
        self._key = _key(site, plan)
        columns = self._real.columns
        self._markers = {link.factor for link in columns.links}
        self._imputed = {
            j: column
            for j, column in enumerate(columns.design)
            if any(part.factor in self._markers for part in column)
        }
        #: The design columns that are the same in every copy.
        self.fixed = [j for j in range(len(columns.design)) if j not in self._imputed]

    def blocks(self, numbers: Sequence[int], draws: Floats) -> Iterator[Block]:
        """`draws` has the chain's parameters for each of the imputations `numbers`."""
        if not all(0 <= number < job(self._site.study).imputations for number in numbers):
            raise FedlogitError("the imputations asked for are not the study's")
        copies, n = self._plan.replicates + 1, self._site.rows.n
        width = _BLOCK_ROWS // copies
        for start in range(0, n, width):
            patients = slice(start, min(start + width, n))
            y = self._outcomes(patients)
            for first in range(0, len(numbers), size := _BATCH_ROWS // y.size):
                at = slice(first, first + size)
                randoms = [self._random(start, 1 + number) for number in numbers[at]]
                factors = self._impute(patients, y, draws[at], randoms)
                imputed = {j: multiply(column, factors) for j, column in self._imputed.items()}
                yield Block(patients, at, y, imputed)

    def _random(self, *place: int) -> np.random.Generator:
        secret = hashlib.sha256(self._key + pack(place)).digest()
        return np.random.default_rng(np.frombuffer(secret, "<u4"))

    def _outcomes(self, patients: slice) -> Floats:
        study, copies = self._site.study, self._plan.replicates
        random, expected = self._random(patients.start, 0), self._expected[patients]
        u = random.random((copies, len(expected)))
        stratified = random.random(len(expected)) < self._plan.stratified
        u = np.where(stratified, (np.arange(copies)[:, None] + u) / copies, u)
        if study.family == "binomial":
            drawn = u < expected
        else:
            from scipy.special import ndtri

            drawn = expected + residual_sd(study) * ndtri(u.clip(2.0**-60, 1 - 2.0**-53))
        return np.vstack([self._site.rows.y[patients], drawn])

    def _impute(
        self, patients: slice, y: Floats, draws: Floats, randoms: list[np.random.Generator]
    ) -> dict[Factor, Floats]:
        """Only synthetic rows lack markers, and they lack all, so one pass down the chain does."""
        columns, plan = self._real.columns, self._plan
        factors = {factor: values[patients] for factor, values in self._real.factors.items()}
        factors[columns.outcome.factor] = y
        for link, step, theta in zip(columns.links, plan.steps, plan.split(draws), strict=True):
            values = self._linear(step, theta, patients, factors)
            noise = np.empty(values.shape)
            for random, own in zip(randoms, noise, strict=True):
                (random.random if step.binary else random.standard_normal)(out=own)
            if step.binary:
                with np.errstate(over="ignore", invalid="ignore"):
                    values = 1.0 * (noise * (1 + np.exp(-values)) < 1)
            else:
                values += theta[:, -1, None, None] * noise
                values = plan.basis.centre[link.target] + plan.basis.scale[link.target] * values
            values[:, 0] = factors[link.factor]
            factors[link.factor] = values
        return factors

    def _linear(
        self, step: Step, theta: Floats, patients: slice, factors: dict[Factor, Floats]
    ) -> Floats:
        columns, basis = self._real.columns, self._plan.basis.select(step.predictors)
        drawn = {columns.outcome.factor, *self._markers}
        products = [columns.all[j] for j in step.predictors]
        varies = np.array([any(part.factor in drawn for part in column) for column in products])
        slopes = theta[:, :-1] / basis.scale
        shared = self._real.x[np.array(step.predictors)[~varies], patients]
        eta = (slopes[:, ~varies] @ (shared - basis.centre[~varies, None]))[:, None]
        eta = eta.repeat(self._plan.replicates + 1, axis=1)
        for k in np.flatnonzero(varies):
            eta += slopes[:, k, None, None] * (multiply(products[k], factors) - basis.centre[k])
        return np.asarray(eta)


def _key(site: Site, plan: Imputation) -> bytes:
    """Repeatable from the seed, yet unknown to anyone who lacks this site's rows.

    Any change to what is drawn changes every draw. Otherwise two studies with nearly the same
    external model could differ in one synthetic row, and their difference would show its X.
    """
    if "rows digest" not in site.cache:
        study, extend = site.study, job(site.study)
        model = extend.external and [extend.external.formula, extend.external.coefficients]
        settings = [study.formula, markers(study), extend.imputations, residual_sd(study)]
        digest = hashlib.sha256(pack([study.seed, model, settings]))
        for name in sorted(site.rows.variables):
            digest.update(np.ascontiguousarray(site.rows.variables[name], "<f8").tobytes())
        site.cache["rows digest"] = digest.digest()
    drawing = pack([plan.replicates, plan.stratified])
    return hashlib.sha256(site.cache["rows digest"] + drawing).digest()
