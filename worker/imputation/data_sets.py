"""A site's completed data sets, several side by side. The first axis of each array is the chain."""

import hashlib
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.imputation import HAZARD, LEAST_DONORS, OUTCOME, Coded, Plan
from fedlogit.common.wire.packing import pack
from fedlogit.worker.imputation.coding import decode, encode, indicators, scale_of
from fedlogit.worker.imputation.hazards import baseline_hazards
from fedlogit.worker.imputation.matching import Donors
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.draws import rows_key
from fedlogit.worker.sums.gaps import Columns

# The most that a row's weight may vary, as an SD.
_MOST_BLUR = 0.3


def generator(site: Site, *place: object) -> np.random.Generator:
    if "rows key" not in site.cache:
        study = site.study
        settings = [study.seed, study.formula, study.family, study.impute, study.site_model]
        site.cache["rows key"] = rows_key(site.rows, settings)
    secret = hashlib.sha256(site.cache["rows key"] + pack(place)).digest()
    return np.random.default_rng(int.from_bytes(secret))


def blurring(site: Site, random: np.random.Generator, *shape: int) -> Floats | None:
    """Secret weights near 1, which blur each sum by as much as `min_cell` rows would.

    Two data sets may differ in one row's level, and their exact sums would then give that row.
    """
    least, n = (
        (max(site.policy.min_cell, 3) if site.guarded else site.policy.least_imputed),
        site.rows.n,
    )
    if least < 2 or not n:
        return None
    reach = 3**0.5 * min((least / n) ** 0.5, _MOST_BLUR)
    return random.uniform(1 - reach, 1 + reach, (*shape, n))


def kept(site: Site, key: str) -> Any:
    if (found := site.kept.get(key)) is None:
        raise FedlogitError(
            "it has lost this study's imputations, as after a restore; submit it again"
        )
    return found


class _Layout:
    """What all of a site's data sets have in common."""

    def __init__(self, site: Site, plan: Plan) -> None:
        self.plan, design, observed = plan, site.design, site.rows.variables
        observed = observed | {OUTCOME: site.rows.y}
        if any(v.name == HAZARD for v in plan.variables):
            observed[HAZARD] = baseline_hazards(site.rows, np.zeros(site.rows.n))
        self.scales = {v.name: scale_of(site.study, v.name) for v in plan.variables}
        gaps = {v.name: np.flatnonzero(np.isnan(observed[v.name])) for v in plan.variables}
        self.gaps = {name: at for name, at in gaps.items() if len(at)}
        self.columns = {name: Columns(design, site.study.variables, name) for name in self.gaps}
        coded = [encode(v, self.scales[v.name], observed[v.name]) for v in plan.variables]
        self.z = np.vstack([np.ones(site.rows.n), *map(indicators, plan.variables, coded)])
        self.donors = {
            v.name: Donors(observed[v.name], codes)
            for v, codes in zip(plan.variables, coded, strict=True)
            if v.matched and site.rows.n - len(gaps[v.name]) >= LEAST_DONORS
        }

    def decode(self, variable: Coded, codes: Floats) -> Floats:
        if donors := self.donors.get(variable.name):
            return donors.values_of(codes)
        return decode(variable, self.scales[variable.name], codes)


class DataSets:
    def __init__(self, site: Site, plan: Plan, chains: int) -> None:
        self.site, self.plan, self.chains = site, plan, chains
        if "layout" not in site.cache or site.cache["layout"].plan != plan:
            site.cache["layout"] = _Layout(site, plan)
        self._layout: _Layout = site.cache["layout"]
        #: The rows that lack each variable which this site has to impute.
        self.gaps = self._layout.gaps
        #: For each variable that this site imputes by matching.
        self.donors = self._layout.donors
        #: The codes of the values that were drawn for them.
        self.codes: dict[str, Floats] = {}
        self.values = {name: self._copies(site.rows.variables[name]) for name in self.gaps}
        #: The design, and the columns of the regressions.
        self.x, self.z = self._copies(np.asarray(site.rows.x)), self._copies(self._layout.z)

    def _copies(self, values: Floats) -> Floats:
        return np.repeat(values[None], self.chains, axis=0)

    @property
    def incomplete(self) -> list[tuple[Coded, int]]:
        return [
            (variable, at) for variable, at in self.plan.incomplete if variable.name in self.gaps
        ]

    def design_at(self, variable: Coded, codes: Floats, at: Ints) -> tuple[list[int], list[Floats]]:
        """The design columns that hold the variable, in the rows `at`, were it `codes` there."""
        name, observed = variable.name, self.site.rows.variables
        columns = self._layout.columns[name]
        values = {n: self.values.get(n, observed[n])[..., at] for n in columns.others}
        values[name] = self._layout.decode(variable, codes)
        return columns.indices, columns.at(values)

    def put(self, variable: Coded, start: int, codes: Floats) -> None:
        name, at = variable.name, self.gaps[variable.name]
        self.codes[name] = codes
        self.values[name][:, at] = self._layout.decode(variable, codes)
        self.z[:, start : start + variable.width, at] = indicators(variable, codes)
        for j, column in zip(*self.design_at(variable, codes, at), strict=True):
            self.x[:, j, at] = column

    def fill(self, random: np.random.Generator) -> None:
        """From each variable's donors or pooled distribution, as if the others said nothing."""
        for variable, start in self.incomplete:
            at = self.gaps[variable.name]
            shape = self.chains, len(at)
            if donors := self.donors.get(variable.name):
                codes = random.choice(donors.codes, shape)
            elif variable.shares:
                ends = np.cumsum(variable.shares[:-1])
                codes = ends.searchsorted(random.random(shape)).astype(np.float64)
            else:
                codes = random.standard_normal(shape)
                drawn, usual = (
                    sum(self.design_at(variable, each, at)[1]) for each in (codes, 0 * codes)
                )
                codes[np.isnan(drawn) & ~np.isnan(usual)] = 0  # beyond a term's domain
            self.put(variable, start, codes)

    def restore(self, codes: dict[str, Floats], chains: slice = slice(None)) -> None:
        for variable, start in self.incomplete:
            self.put(variable, start, codes[variable.name][chains])
