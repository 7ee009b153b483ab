"""A site's completed data sets: its real rows, and synthetic copies with Y and markers drawn.

They are never written down. Any block can be drawn again, from a generator keyed to it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.extension.imputation import Imputation
from fedlogit.common.extension.options import job, markers, residual_sd
from fedlogit.common.models.base import get_family
from fedlogit.common.wire.packing import pack
from fedlogit.worker.extension.columns import multiply, observed
from fedlogit.worker.extension.external import external_mean
from fedlogit.worker.extension.imputing import CANDIDATES, Factors, Imputer
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.draws import rows_key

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
    #: Imputations by copies by patients; the first may be 1 where Y is the same in all.
    y: Floats
    #: The design columns that hold a marker, in that shape too.
    imputed: dict[int, Floats]


class Synthetic:
    def __init__(self, site: Site, plan: Imputation) -> None:
        self._site, self._plan = site, plan
        if job(site.study).replicates not in (None, plan.replicates):
            raise FedlogitError("the replicates asked for are not the study's")
        self._real = observed(site, plan.chain)
        self._expected = external_mean(site)
        self._key = _key(site, plan)
        self._generator = np.random.Generator(np.random.PCG64(0))
        columns = self._real.columns
        self._markers = [link.factor for link in columns.links]
        self._imputed = {
            j: column
            for j, column in enumerate(columns.design)
            if any(part.factor in self._markers for part in column)
        }
        #: How many numbers the blocks of one imputation hold, at most.
        self.values = site.rows.n * (plan.replicates + 1) * (len(self._imputed) + 1)

    def blocks(self, numbers: Sequence[int], draws: Floats) -> Iterator[Block]:
        """`draws` has the parameters for each of the imputations `numbers`."""
        if not all(0 <= number < job(self._site.study).imputations for number in numbers):
            raise FedlogitError("the imputations asked for are not the study's")
        copies, n = self._plan.replicates + 1, self._site.rows.n
        width = _BLOCK_ROWS // max(copies, 8)
        outcome = self._real.columns.outcome.factor
        for start in range(0, n, width):
            patients = slice(start, min(start + width, n))
            imputer = Imputer(self._site, self._plan, self._real, patients)
            y = self._outcomes(patients)
            size = 1 if self._plan.chain.weighted else _BATCH_ROWS // (copies * y.shape[1])
            for first in range(0, len(numbers), size):
                at = slice(first, first + size)
                factors = self._impute(imputer, y, numbers[at], draws[at])
                for factor in outcome, *self._markers:
                    factors[factor] = _after(self._real.factors[factor][patients], factors[factor])
                imputed = {j: multiply(column, factors) for j, column in self._imputed.items()}
                yield Block(patients, at, factors[outcome], imputed)

    def _random(self, *place: int) -> np.random.Generator:
        """The one generator, set for this place. Making a new one costs more than its draws."""
        secret = hashlib.sha256(self._key + pack(place)).digest()
        state = {"state": int.from_bytes(secret[:16]), "inc": int.from_bytes(secret[16:]) | 1}
        bits = self._generator.bit_generator
        bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
        return self._generator

    def _outcomes(self, patients: slice) -> Floats:
        """Copies by patients. They are drawn once, and serve in every imputation."""
        study, copies = self._site.study, self._plan.replicates
        random, expected = self._random(patients.start, 0), self._expected[patients]
        u = random.random((copies, len(expected)))
        stratified = random.random(len(expected)) < self._plan.stratified
        u = np.where(stratified, (np.arange(copies)[:, None] + u) / copies, u)
        if get_family(study.family).binary:
            return (u < expected).astype(np.float64)
        from scipy.special import ndtri

        return np.asarray(expected + residual_sd(study) * ndtri(_inside(u)))

    def _impute(
        self, imputer: Imputer, y: Floats, numbers: Sequence[int], draws: Floats
    ) -> Factors:
        steps, start = self._plan.steps, imputer.patients.start
        if self._plan.chain.weighted:
            random = self._random(start, 1 + numbers[0])
            # A Latin hypercube, as independent candidates would dilute the markers' effects.
            cells = np.zeros((len(steps), 1, CANDIDATES, y.shape[1]))
            cells += np.arange(CANDIDATES)[:, None]
            random.permuted(cells[1:], axis=2, out=cells[1:])
            strata = _inside((cells + random.random(cells.shape)) / CANDIDATES)
            return imputer.weighted(y, draws, strata, random.random((1, *y.shape)))
        noise = np.empty((len(steps), len(numbers), *y.shape))
        for i, number in enumerate(numbers):
            random = self._random(start, 1 + number)
            for step, own in zip(steps, noise, strict=True):
                (random.random if step.binary else random.standard_normal)(out=own[i])
        return imputer.plain(y, draws, noise)


def _inside(u: Floats) -> Floats:
    """Rounding can give exactly 0 or 1, whose normal quantiles are infinite."""
    return u.clip(2.0**-60, 1 - 2.0**-53)


def _after(real: Floats, drawn: Floats) -> Floats:
    drawn = drawn.reshape(-1, *drawn.shape[-2:])
    return np.concatenate([np.broadcast_to(real, drawn[:, :1].shape), drawn], axis=1)


def _key(site: Site, plan: Imputation) -> bytes:
    """Repeatable from the seed, yet unknown to anyone who lacks this site's rows.

    Any change to what is drawn changes every draw. Otherwise two studies with nearly the same
    external model could differ in one synthetic row, and their difference would show its X.
    """
    if "rows digest" not in site.cache:
        study, extend = site.study, job(site.study)
        model = extend.external and [extend.external.formula, extend.external.coefficients]
        settings = [study.formula, markers(study), extend.imputations, residual_sd(study)]
        site.cache["rows digest"] = rows_key(site.rows, [study.seed, model, settings])
    drawing = pack([plan.replicates, plan.stratified])
    return hashlib.sha256(site.cache["rows digest"] + drawing).digest()
