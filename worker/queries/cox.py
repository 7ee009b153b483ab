"""A site's answers for a Cox model, beside those that every family gives."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError, InputError, PolicyError
from fedlogit.common.models.base import Sample
from fedlogit.common.models.cox import on_grid
from fedlogit.common.queries.cox import (
    AnyEvents,
    GridEvents,
    GridLikelihood,
    SlopeLikelihood,
    StatusCodes,
    ValidationSums,
)
from fedlogit.common.queries.view import View
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.concordance import concordant_pairs
from fedlogit.common.stats.piecewise import stratum_of
from fedlogit.common.studies.absolute_risk import by_stratum, cumulative_hazard
from fedlogit.common.studies.follow_up import strata_levels
from fedlogit.worker.queries.grid import accepted_cuts
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.likelihood import linear_predictor, sample_of
from fedlogit.worker.sums.periods import within_period
from fedlogit.worker.sums.rows import Rows

_ACCEPTED = "accepted grid"


def noise_if(raised: object) -> int | None:
    """It tells neither how many rows, nor how many sites, raised it."""
    return None if raised else 0


def _levels(site: Site) -> tuple[int, ...]:
    return tuple(map(len, strata_levels(site.study)))


@answers(GridEvents, over=study_rows, predictor="none")
def grid_events(site: Site, query: GridEvents) -> list[int | None]:
    cuts, proposal, outcome = (
        accepted_cuts(site, query.grid),
        query.grid.proposal,
        site.rows.outcome,
    )
    assert outcome is not None
    ends = query.ends(site.study)
    site.kept[_ACCEPTED] = [list(proposal.cuts), list(ends)]
    failing = outcome[:, site.rows.y == 1]
    strata = stratum_of(_levels(site) if proposal.grouped else (), failing[2:])
    cells = np.minimum(np.searchsorted(cuts, failing[1]), np.array(ends)[strata])
    counts = np.bincount(strata * (len(cuts) + 1) + cells, minlength=query.size(site) - 1)
    return [noise_if((outcome[:2] % 1).any()), *counts.tolist()]


def _accepted(site: Site) -> tuple[list[float], list[int]]:
    """The grid's cuts, and how many of them each stratum reaches."""
    if (known := site.kept.get(_ACCEPTED)) is None:
        raise FedlogitError("it has no grid of times for this study; submit it again")
    return list(known[0]), list(known[1])


def _check_cuts(site: Site, times: Iterable[float]) -> None:
    if not set(times) <= {0, *_accepted(site)[0], math.inf}:
        raise PolicyError("min_cell", "follow-up may be cut only at the times of the study's grid")


def rows_on_grid(site: Site, rows: Rows, view: View) -> Rows:
    """With the view's period and baseline, both of which must keep to the study's grid."""
    if view.period:
        _check_cuts(site, view.period)
        rows = within_period(rows, *view.period)
    if view.baseline:
        (cuts, ends), intervals = _accepted(site), view.baseline.intervals
        owners = intervals.owners
        alike = (list(intervals.cuts), intervals.levels) == (cuts, _levels(site))
        alike &= len(owners) == len(ends) == math.prod(intervals.levels)
        tails = (set(own[end:]) for own, end in zip(owners, ends, strict=True))
        some_rows = view.fold or (view.completed and view.completed.kind == "complete")
        if (
            not alike
            or any(len(tail) > 1 for tail in tails)
            or (some_rows and site.policy.min_cell > 1)
        ):
            raise PolicyError("min_cell", "the baseline is not on the grid of the study's rows")
        rows = replace(rows, baseline=view.baseline)
    return rows


@answers(GridLikelihood, over=study_rows, predictor="fitted")
def grid_likelihood(site: Site, query: GridLikelihood) -> Floats:
    return on_grid(sample_of(site.rows, site.basis), query.beta).totals().to_vector()


def _predictor(site: Site, coefficients: Floats) -> Floats:
    """Without the offset, which a calibration slope does not multiply."""
    rows = replace(site.rows, offset=None)
    return linear_predictor(rows, Basis.identity(len(coefficients)), coefficients)


def _weights_and_offset(rows: Rows) -> tuple[Floats, Floats]:
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    return weights, np.zeros(rows.n) if rows.offset is None else rows.offset


@answers(SlopeLikelihood, over=study_rows, predictor="given")
def slope_likelihood(site: Site, query: SlopeLikelihood) -> Floats:
    rows, eta = site.rows, _predictor(site, query.coefficients)
    z = np.array([np.ones(rows.n), eta - eta.sum() / max(rows.n, 1)])
    sample = Sample(z, rows.y, *_weights_and_offset(rows), rows.outcome)
    return site.design.family.sums(sample, np.array([query.slope])).to_vector()


@answers(ValidationSums, over=study_rows, predictor="given")
def validation_sums(site: Site, query: ValidationSums) -> Floats:
    rows, study, (weights, offset) = site.rows, site.study, _weights_and_offset(site.rows)
    assert rows.outcome is not None and study.validation
    eta, (start, stop, *strata) = _predictor(site, query.coefficients) + offset, rows.outcome
    totals = concordant_pairs(rows.outcome, rows.y == 1, eta, weights).tolist()
    for time in study.times:
        _check_cuts(site, [time])
        assert study.validation.baseline
        hazards = np.full(rows.n, np.nan)
        for stratum, own in by_stratum(study.validation, study.variables, strata, rows.n):
            if time <= stratum.until:
                entry, end = (np.minimum(each[own], time) for each in (start, stop))
                hazards[own] = cumulative_hazard(stratum, end) - cumulative_hazard(stratum, entry)
        if np.isnan(hazards).any():
            raise InputError(f"the model has no baseline up to {time:g} for one of the strata")
        expected = hazards * np.exp(eta - study.validation.baseline.reference)
        totals += [weights @ (rows.y * (stop <= time)), weights @ expected]
    return np.array(totals)


@answers(AnyEvents, over=study_rows, predictor="none")
def any_events(site: Site, query: AnyEvents) -> list[int | None]:
    x, events = site.rows.x, site.rows.y == 1
    found = [(x[j][events] == 1).any() for j in query.ones]
    found += (np.all([x[j][events] == 0 for j in own], axis=0).any() for own in query.zeros)
    return list(map(noise_if, found))


@answers(StatusCodes, over=study_rows, predictor="none")
def status_codes(site: Site, query: StatusCodes) -> list[int | None]:
    status = site.design.where_defined(site.study.parsed.outcome.inner[-1], site.rows.variables)
    codes = set(np.unique(status[~np.isnan(status)]).tolist())
    return [noise_if(0 in codes), noise_if(2 in codes), noise_if(codes - {0, 1, 2})]
