"""The risk of an event by a given time, from a Cox model with one baseline for all sites."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import column_need
from fedlogit.common.studies.absolute_risk import baseline_until, by_stratum, hazard_pieces
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.saved_model import model_order

_QUANTILE = NormalDist().inv_cdf(0.975)


class RisksAt:
    """The intervals are on the log cumulative hazard, and allow for the baseline's own error."""

    columns = ("risk", "lower", "upper", "survival", "survival_lower", "survival_upper")

    def __init__(self, model: Model, time: float, covariance: Floats | None) -> None:
        self._model, self._time, self._covariance = model, time, covariance
        self._reference, self._order = baseline_until(model, time).reference, model_order(model)[1]
        self.needs = [column_need(f.name, model.variables) for f in model.parsed.strata]

    def of(self, eta: Floats, x: Floats, columns: Mapping[str, Floats]) -> Floats:
        """A row for each of `columns`. It is NaN in a stratum whose follow-up has ended."""
        model, strata = self._model, [columns[need.name] for need in self.needs]
        hazards, errors = np.full((2, len(eta)), np.nan)
        for stratum, rows in by_stratum(model, model.variables, strata, len(eta)):
            if self._time > stratum.until:
                continue
            pieces = hazard_pieces(stratum, self._time)
            hazards[rows] = pieces.sum() * np.exp(eta[rows] - self._reference)
            if self._covariance is not None and stratum.events:
                shares = pieces / (pieces.sum() or 1)
                away = x[:, rows] - (shares @ np.array(stratum.means))[self._order, None]
                variance = np.einsum("ij,ij->j", self._covariance @ away, away)
                errors[rows] = np.sqrt(variance + np.sum(shares**2 / stratum.events))
        spread = np.exp(_QUANTILE * errors)
        risks = -np.expm1(-hazards * np.array([np.ones(len(eta)), 1 / spread, spread]))
        return np.vstack([risks, 1 - risks[[0, 2, 1]]])
