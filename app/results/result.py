"""The result of a study, as Python users get it."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.typed_files import Document, PathLike, read_json
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.model import Estimate, Model
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.saved_model import as_model
from fedlogit.coordinator.analyses.comparisons.contrasts import contrast
from fedlogit.results.files import write_whole
from fedlogit.results.study_output import StudyOutput, json_layout

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


_NAMES = ("outcome", "term")


class Result(StudyOutput):
    """A fitted or validated model.

    Every key of its JSON is an attribute: `n`, `converged`, `rounds`, `auc`, `warnings`,
    `coefficients` and so on. Printing it gives the regression table.
    """

    __slots__ = ()

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, `--save` or `--json` wrote."""
        return cls(read_result(read_json(path)))

    def __getattr__(self, name: str) -> Any:
        if name not in StudyResult.model_fields:
            raise AttributeError(f"a Result has no attribute {name!r}", name=name, obj=self)
        return getattr(self._result, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *StudyResult.model_fields]

    @property
    def params(self) -> dict[str, float]:
        """The estimates, by term. In a multinomial model, by "LEVEL: term"."""
        return {row.label: row.estimate for row in self._result.coefficients}

    @property
    def std_errors(self) -> dict[str, float | None]:
        """By term. None for a typed model that has no covariance."""
        return {row.label: row.std_error for row in self._result.coefficients}

    @property
    def covariance(self) -> Floats | None:
        """In the order of `params`."""
        matrix = self._result.covariance
        return None if matrix is None else np.array(matrix, dtype=np.float64)

    def contrast(self, text: str) -> Coefficient:
        """A sum of multiples of the coefficients, such as "arm + arm:sex", with its interval."""
        return contrast(self._result, text)

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        plain: dict[str, Any] = json.loads(self._result.model_dump_json())
        return plain

    def to_frame(self) -> "pl.DataFrame":
        """The coefficient table, in polars."""
        import polars as pl

        schema = {key: pl.String() if key in _NAMES else pl.Float64() for key in self._table()}
        return pl.DataFrame(self._table(), schema=schema)

    def to_pandas(self) -> "pd.DataFrame":
        """The coefficient table, in pandas, indexed by term."""
        import pandas as pd

        table = self._table()
        return pd.DataFrame(table).set_index([key for key in _NAMES if key in table]).astype(float)

    def _table(self) -> dict[str, list[Any]]:
        """Without the columns that the model's kind never fills."""
        rows = [*self._result.coefficients, *self._result.thresholds]
        names = ["outcome"] * any(row.outcome is not None for row in rows)
        usual = (name for name in Coefficient.model_fields if name not in ("df", "outcome"))
        names += (name for name in usual if "ratio" not in name)
        names += get_family(self._result.family).ratio_keys
        if any(row.df is not None for row in rows):
            names.append("df")
        return {name: [getattr(row, name) for row in rows] for name in names}

    def save_recalibrated(self, path: PathLike) -> None:
        """After `validate`: write the model, recalibrated to those rows, as a typed model."""
        if self._result.recalibrated is None:
            raise InputError(
                "there is no recalibrated model: that takes a validation of a model with an "
                "intercept, in which the calibration could be estimated"
            )
        write_whole(path, json_layout(self.to_dict()["recalibrated"], "") + "\n")

    def predict(
        self, data: object, *, time: float | None = None, with_version: bool = False
    ) -> "pl.DataFrame | pd.DataFrame":
        """`probability` (for other families `prediction`), `lower` and `upper` for each row.

        `data` is a path or a frame. A row with a missing predictor gets missing values. A pandas
        frame gives a pandas frame with the same index, and anything else a polars frame.
        With `time`, a Cox model gives the `risk` by then, and the `survival`. `with_version`
        adds the column `model_version`, for a live model.
        """
        from fedlogit.results import prediction

        frame = prediction.predict(as_model(self._result), data, time=time)
        if with_version:
            frame = prediction.with_version(frame, self._result)
        if not hasattr(data, "iloc") or not hasattr(data, "index"):
            return frame
        import pandas as pd

        return pd.DataFrame({each.name: each.to_numpy() for each in frame}, index=data.index)


def read_result(document: Document) -> StudyResult:
    document.check_format(1)
    if not isinstance(document.data, dict) or "method" not in document.data:
        raise InputError(
            f"{document.where} is not a result that fedlogit saved; for a report on a typed "
            "model, run `fedlogit validate` with --report"
        )
    result = document.validate(StudyResult)
    # An edited file may hold a model whose parts do not fit together.
    model = {name: getattr(result, name) for name in Model.model_fields}
    for key in "coefficients", "thresholds":
        model[key] = [row.model_dump(include=set(Estimate.model_fields)) for row in model[key]]
    replace(document, data=model).validate(Model)
    return result


def live_result(path: PathLike) -> StudyResult | None:
    """None for any other model, such as one that was typed, or edited after it was saved."""
    document = read_json(path)
    if isinstance(document.data, dict) and document.data.get("posterior"):
        with suppress(InputError):
            return read_result(document)
    return None
