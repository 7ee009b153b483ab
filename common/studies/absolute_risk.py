"""Absolute risks from a Cox model that has a baseline hazard."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, listed
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.studies.hazards import BaselineHazard, StratumBaseline
from fedlogit.common.studies.model import Model


def baseline_until(model: Model, time: float) -> BaselineHazard:
    """Raises InputError unless the model can give a risk at that time."""
    if model.likely_family != "cox":
        raise InputError("a time is for a Cox model, whose outcome is in Surv()")
    if model.baseline is None:
        cause = (
            "With strata(site), each site's own never left it. Fit the model without strata(site)"
            if model.parsed.by_site
            else "Give it a `baseline`"
        )
        raise InputError(f"the model has no baseline hazard, and so no absolute risks. {cause}")
    last = max(each.until for each in model.baseline.strata)
    if not 0 <= time <= last:
        raise InputError(
            f"the time must be from 0 to {last:g}, which is as far as the model's baseline goes"
        )
    return model.baseline


def by_stratum(
    model: Model, variables: Mapping[str, Variable], strata: Sequence[Floats], n: int
) -> Iterator[tuple[StratumBaseline, NDArray[np.bool_]]]:
    """Each baseline with its rows. `strata` are the columns in strata(), read by `variables`."""
    assert model.baseline
    names = [factor.name for factor in model.parsed.strata]
    levels = [[*map(fold, variables.get(name, Variable()).levels or ())] for name in names]
    for stratum in model.baseline.strata:
        if len(stratum.levels) != len(names) or not all(levels):
            raise InputError(f"each of the model's baselines needs a level of {listed(names)}")
        rows = np.ones(n, bool)
        for column, known, level in zip(strata, levels, map(fold, stratum.levels), strict=True):
            rows &= column == (known.index(level) if level in known else -1)
        yield stratum, rows


def hazard_pieces(stratum: StratumBaseline, time: float) -> Floats:
    """Each interval's part of the cumulative hazard at that time."""
    stops = np.array([min(time, np.inf if stop is None else stop) for stop in stratum.stops])
    return np.asarray(stratum.hazards * (stops - stratum.starts).clip(min=0))


def cumulative_hazard(stratum: StratumBaseline, times: Floats) -> Floats:
    edges = {*stratum.starts, *(stop for stop in stratum.stops if stop is not None)}
    knots = sorted({*edges, float(times.max(initial=0))})
    totals = [hazard_pieces(stratum, knot).sum() for knot in knots]
    return np.asarray(np.interp(times, knots, totals))
