"""How a site differs from the others. Only masked totals say so; the detail goes to its own log."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import printable
from fedlogit.common.queries.checks import (
    Consistency,
    SampleConsistency,
    SampleMoments,
    SiteResidual,
)
from fedlogit.common.studies import consistency as layout
from fedlogit.common.studies.consistency import Checked
from fedlogit.common.studies.profile import Profile
from fedlogit.worker.queries.glore import last_totals, own_profile
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.consistency import (
    LEAST_ROWS,
    SAMPLE_ROWS,
    Comparison,
    Moments,
    level_fault,
    number_faults,
)
from fedlogit.worker.sums.likelihood import linear_predictor, row_terms
from fedlogit.worker.sums.samples import rounded

log = logging.getLogger(__name__)


@answers(SiteResidual, over=study_rows, predictor="fitted")
def site_residual(site: Site, query: SiteResidual) -> Floats:
    if not site.rows.n:
        return np.zeros(5)
    totals = last_totals(site, query.beta)
    if totals is None:
        rows, basis = site.rows, site.basis
        _, *terms = row_terms(
            rows, basis, site.design.family, linear_predictor(rows, basis, query.beta)
        )
        totals = float(terms[0].sum()), float(terms[1].sum())
    residual, variance = totals
    # The floor keeps a wild trial step from overflowing the masks.
    ratios = [min(residual**2 / max(variance + more, 1e-12), 1e24) for more in (0, query.damping)]
    return np.array([*ratios, residual, variance, 1])


@answers(Consistency, over=study_rows, predictor="none")
def consistency(site: Site, query: Consistency) -> Floats:
    variables = layout.checked_variables(site.design)
    flags = np.zeros((len(variables), layout.WIDTH))
    own = Profile.from_totals(own_profile(site), site.study)  # type: ignore[arg-type]
    compared = own.rows >= LEAST_ROWS and own.weight < query.patients
    if compared:
        columns = _Columns(
            site, own, own.weight / query.patients, query.mean, query.sd, query.zeros
        )
        for variable, row in zip(variables, flags, strict=True):
            _log(site, columns.check(variable, row))
    return np.append([own.rows > 0, compared], flags)


@answers(SampleMoments, over=study_rows, predictor="none")
def sample_moments(site: Site, query: SampleMoments) -> list[Fraction | int]:
    totals: list[Fraction | int] = []
    for name in query.names:
        values = _sample(site, name)
        rows, own = (0, Moments(0, 0)) if values is None else rounded(values)
        mean, sd = Fraction(own.mean), Fraction(own.sd)
        totals += rows, rows * mean, rows * (mean**2 + sd**2)
    return totals


@answers(SampleConsistency, over=study_rows, predictor="none")
def sample_consistency(site: Site, query: SampleConsistency) -> Floats:
    names, rows, mean, sd = query.names, query.rows, query.mean, query.sd
    flags = np.zeros((len(names), 1 + layout.WIDTH))
    for j, name in enumerate(names):
        if (values := _sample(site, name)) is None:
            continue
        count, own = rounded(values)
        if count < rows[j] and sd[j] > 0:
            flags[j, 0] = 1
            column = Comparison(own, Moments(float(mean[j]), float(sd[j])), count / rows[j], count)
            _log(site, _check_number(name, column, values, None, flags[j, 1:]))
    return flags.ravel()


def _sample(site: Site, name: str) -> Floats | None:
    values: Floats | None = site.cache.get("samples", {}).get(name)
    least = max(site.policy.min_cell, site.policy.min_rows)
    return values if values is not None and len(values) >= min(least, SAMPLE_ROWS // 2) else None


def _log(site: Site, faults: list[str]) -> None:
    for fault in faults:
        log.warning("study %s, site %s: %s", site.study.name, site.name, printable(fault))


@dataclass
class _Columns:
    site: Site
    own: Profile
    part: float
    mean: Floats
    sd: Floats
    zeros: Floats

    def __post_init__(self) -> None:
        rows = self.site.rows
        self.weighted = rows.weights is not None
        self.rows = _effective(rows.n, rows.weights)
        if rows.n > SAMPLE_ROWS:
            # A fixed stride could fall in step with the file's order.
            at = np.random.default_rng(0).choice(rows.n, SAMPLE_ROWS, replace=False)
            rows = rows.take(np.sort(at))
        self.sample = rows

    def check(self, variable: Checked, flags: Floats) -> list[str]:
        """Sets the variable's flags, and returns the detail."""
        j = variable.columns[0]
        if not all(self.sd[variable.columns] > 0):
            return []
        is_share = math.isclose(self.mean[j] * (1 - self.mean[j]), self.sd[j] ** 2)
        if is_share and self.own.is_binary(j):
            faults = list(self._levels(variable))
            flat = all(self.own.sd[variable.columns] ** 2 <= 2 / self.rows)
            return _graded(faults, flags, flat=flat)
        weights = self.sample.weights
        values = self.sample.y if j == len(self.sample.x) else self.sample.x[j]
        rows = _effective(len(values), weights)
        column = self._column(j)
        column = replace(column, rows=min(rows, column.rows) if self.site.study.group else rows)
        return _check_number(variable.name, column, values, weights, flags)

    def _column(self, j: int) -> Comparison:
        own = self.own
        # A guarded profile hides the zeros of any column that is not 0/1.
        unknown = self.weighted or self.site.guarded
        zeros = (None, None) if unknown else (own.zeros[j] / own.rows, float(self.zeros[j]))
        here = Moments(float(own.mean[j]), float(own.sd[j]), zeros[0])
        pooled = Moments(float(self.mean[j]), float(self.sd[j]), zeros[1])
        rows = self.rows / self._design_effect(j)
        return Comparison(here, pooled, self.part, rows, self.weighted)

    def _design_effect(self, j: int) -> float:
        """How many rows count as one. A patient's sex is one observation, however many visits."""
        rows, group = self.site.rows, self.site.study.group
        if group is None:
            return 1.0
        values = rows.y if j == len(rows.x) else rows.x[j]
        weights = np.ones(rows.n) if rows.weights is None else rows.weights
        parts = weights * (values - self.own.mean[j] if np.ptp(values) else 1)
        totals = np.bincount(np.unique(rows.variables[group], return_inverse=True)[1], parts)
        return max(float(totals @ totals) / max(float(parts @ parts), 1e-300), 1.0)

    def _levels(self, variable: Checked) -> Iterator[tuple[float, str]]:
        names, at = [*self.site.design.names, variable.name], variable.columns
        levels = {f"`{names[j]}` is 1": self._column(j) for j in at}
        here, pooled = (1 - float(means[at].sum()) for means in (self.own.mean, self.mean))
        if len(at) > 1 and pooled > 1e-12:
            levels[f"`{variable.name}` is at its reference level"] = replace(
                self._column(at[0]),
                here=Moments(max(here, 0), 0),
                pooled=Moments(pooled, math.sqrt(pooled * (1 - pooled))),
            )
        for label, column in levels.items():
            if fault := level_fault(column, of_two=len(levels) <= 2):
                yield column.explained, f"{label} {fault}"


def _check_number(
    name: str, column: Comparison, values: Floats, weights: Floats | None, flags: Floats
) -> list[str]:
    texts = number_faults(column, values, weights)
    faults = [(column.explained, f"`{name}` {text}") for text in texts]
    usual = float(np.partition(values, len(values) // 2)[len(values) // 2])
    others = int(np.count_nonzero(values != usual))
    flat = others <= max(2, len(values) / 50)
    if len(values) >= 30 and weights is None:
        flags[layout.VARIED] = others > len(values) * 2 / 3
        if flat and usual and not faults:
            flags[layout.STUCK] = 1
            return [f"`{name}` is {usual:g} in nearly every row here"]
    return _graded(faults, flags, flat=flat)


def _graded(faults: list[tuple[float, str]], flags: Floats, *, flat: bool) -> list[str]:
    if faults:
        explained = max(share for share, _ in faults)
        flags[next(i for i, least in enumerate(layout.GRADES) if explained >= least)] = 1
        flags[layout.FLAT] = flat
    return [text for _, text in faults]


def _effective(rows: int, weights: Floats | None) -> float:
    """Kish's number of rows."""
    return rows if weights is None else float(weights.sum() ** 2 / (weights @ weights))
