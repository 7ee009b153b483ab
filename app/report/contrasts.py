"""Differences in the linear predictor between two patients, with their intervals."""

from collections.abc import Mapping, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.results import Coefficient, StudyResult, TermTest
from fedlogit.coordinator.analyses.results import coefficient, wald_test
from fedlogit.report.predictors import Predictor

Patient = Mapping[Predictor, float]


def design_row(design: Design, known: Mapping[Factor, Predictor], patient: Patient) -> Floats:
    """A column is 0 unless `patient` gives all that it depends on."""
    row = np.zeros(len(design.parts))
    for j, parts in enumerate(design.parts):
        if all(known.get(part.factor) in patient for part in parts):
            row[j] = 1
            for _, factor, level, _ in parts:
                predictor = known[factor]
                (value,) = predictor.column(factor, np.array([patient[predictor]], float))
                row[j] *= value if level is None else value == level
    return row


class Estimates:
    """One fit's coefficients, which may be only some of the model's, with any covariance."""

    def __init__(
        self,
        found: StudyResult,
        names: Sequence[str],
        rows: Sequence[Coefficient],
        covariance: Sequence[Sequence[float]] | None,
    ) -> None:
        """`names` are the model's coefficients, in the order of the design, by their labels."""
        position = {row.label: i for i, row in enumerate(rows)}
        self._at = [position.get(name, -1) for name in names]
        self._rows, self._family = rows, found.family
        self._covariance = np.array(covariance, float) if covariance else None

    def of(self, weights: Floats) -> Coefficient | None:
        """A weighted sum of the coefficients. None if this fit lacks one of them."""
        used = np.flatnonzero(weights)
        at, weights = [self._at[j] for j in used], weights[used]
        if -1 in at:
            return None
        rows = [self._rows[i] for i in at]
        estimate = float(weights @ [row.estimate for row in rows])
        if len(rows) == 1 and rows[0].conf_low is not None and rows[0].conf_high is not None:
            low, high = sorted(weights[0] * np.array([rows[0].conf_low, rows[0].conf_high]))
            return rows[0].model_copy(
                update={"estimate": estimate, "conf_low": low, "conf_high": high}
            )
        if self._covariance is None:
            return Coefficient(term="", estimate=estimate)
        error = np.sqrt(max(weights @ self._covariance[np.ix_(at, at)] @ weights, 0))
        df = min((row.df for row in rows if row.df is not None), default=None)
        return coefficient("", estimate, float(error), self._family, df)

    def test(self, name: str, columns: Sequence[int]) -> TermTest | None:
        if self._covariance is None:
            return None
        at = [self._at[j] for j in columns]
        return wald_test(name, [self._rows[i] for i in at], self._covariance[np.ix_(at, at)])
