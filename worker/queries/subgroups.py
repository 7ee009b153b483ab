"""A site's rows for one subgroup variable's model, and its counts by level and arm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.subgroups import SubgroupEvents, SubgroupSizes
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.subgroups import (
    levels_of,
    subgroup_basis,
    subgroup_study,
    treatment_factor,
)
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.queries.registry import Site, answers


def _with_value(site: Site, variable: int) -> NDArray[np.bool_]:
    if not 0 <= variable < len(site.study.subgroups):
        raise FedlogitError("the study has no such subgroup variable")
    names = site.study.subgroup_factors[variable].variables
    return np.asarray(~np.isnan([site.rows.variables[name] for name in names]).any(axis=0))


def subgroup_site(site: Site, variable: int | None) -> Site:
    """The site as if the variable's model were the study's."""
    if variable is None:
        return site
    key = "subgroup", variable, site.basis.event
    if key not in site.cache:
        rows = site.rows.take(_with_value(site, variable))
        study = subgroup_study(site.study, variable)
        x = study_design(study).matrix(rows.variables, rows.n)
        site.cache[key] = study, replace(rows, x=x), {}
    study, rows, cache = site.cache[key]
    design = study_design(study)
    basis = subgroup_basis(site.basis, site.design, design)
    return replace(site, study=study, design=design, rows=rows, basis=basis, cache=cache)


def _cells(site: Site, variable: int) -> tuple[Floats, int]:
    """Each row's cell, and their number. It is NaN without a value, and -1 if that is no level."""
    known, study = _with_value(site, variable), site.study
    factor, columns = study.subgroup_factors[variable], site.rows.variables
    count = len(levels_of(factor, study))
    level, arm = (site.design.where_defined(f, columns) for f in (factor, treatment_factor(study)))
    fits = np.isin(level, range(count)) & np.isin(arm, (0, 1))
    return np.where(known, np.where(fits, 2 * level + arm, -1), np.nan), 2 * count


def _by_cell(site: Site, variable: int, values: Floats) -> Floats:
    cells, count = _cells(site, variable)
    inside = cells >= 0
    return np.bincount(cells[inside].astype(np.intp), values[inside], count).astype(np.float64)


def _weights(site: Site) -> Floats:
    return np.ones(site.rows.n) if site.rows.weights is None else site.rows.weights


def _cell_sets(site: Site, query: SubgroupSizes | SubgroupEvents) -> Iterator[RowSet]:
    cells, count = _cells(site, query.variable)
    name = quoted(site.study.subgroup_factors[query.variable].name)
    for cell in range(count):
        yield RowSet(f"in arm {cell % 2} of level {cell // 2} of {name}", cells == cell, "levels")


@answers(SubgroupSizes, over=_cell_sets, predictor="none")
def subgroup_sizes(site: Site, query: SubgroupSizes) -> Floats:
    rows = _by_cell(site, query.variable, np.ones(site.rows.n))
    stray = (_cells(site, query.variable)[0] < 0).any()
    several = np.count_nonzero(rows.reshape(-1, 2).any(axis=1)) > 1
    return np.concatenate([[stray, several], rows, _by_cell(site, query.variable, _weights(site))])


@answers(SubgroupEvents, over=_cell_sets, predictor="none")
def subgroup_events(site: Site, query: SubgroupEvents) -> Floats:
    return _by_cell(site, query.variable, _weights(site) * site.rows.y)
