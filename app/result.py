"""The result of a study, as Python users get it."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fedlogit.common.errors import InputError
from fedlogit.common.model import Model
from fedlogit.common.results import Coefficient, Findings
from fedlogit.common.saved_model import as_model
from fedlogit.common.schema import Floats
from fedlogit.common.typed_files import PathLike, read_json
from fedlogit.output_files import write_whole
from fedlogit.report import text

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class Result:
    """A fitted or validated model.

    Every key of its JSON is an attribute: `n`, `converged`, `rounds`, `auc`, `warnings`,
    `coefficients` and so on. Printing it gives the regression table.
    """

    __slots__ = ("_findings",)

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, `--save` or `--json` wrote."""
        document = read_json(path)
        document.check_format(1)
        if not isinstance(document.data, dict) or "method" not in document.data:
            raise InputError(
                f"{document.where} is not a result that fedlogit saved; for a report on a typed "
                "model, run `fedlogit validate` with --report"
            )
        findings = document.validate(Findings)
        # An edited file may hold a model whose parts do not fit together.
        rows = findings.coefficients
        model = {name: getattr(findings, name) for name in Model.model_fields}
        model["coefficients"] = [row.model_dump(include={"term", "estimate"}) for row in rows]
        replace(document, data=model).validate(Model)
        return cls(findings)

    def __getattr__(self, name: str) -> Any:
        if name not in Findings.model_fields:
            raise AttributeError(f"a Result has no attribute {name!r}", name=name, obj=self)
        return getattr(self._findings, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Findings.model_fields]

    @property
    def params(self) -> dict[str, float]:
        """The estimates, by term."""
        return {row.term: row.estimate for row in self._findings.coefficients}

    @property
    def std_errors(self) -> dict[str, float | None]:
        """By term. None for a typed model that has no covariance."""
        return {row.term: row.std_error for row in self._findings.coefficients}

    @property
    def covariance(self) -> Floats | None:
        """In the order of `params`."""
        matrix = self._findings.covariance
        return None if matrix is None else np.array(matrix, dtype=np.float64)

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        plain: dict[str, Any] = json.loads(self._findings.model_dump_json())
        return plain

    def to_json(self) -> str:
        """Strict JSON, with every digit."""
        return _layout(self.to_dict(), "")

    def to_frame(self) -> "pl.DataFrame":
        """The coefficient table, in polars."""
        import polars as pl

        schema = dict.fromkeys(self._table(), pl.Float64()) | {"term": pl.String()}
        return pl.DataFrame(self._table(), schema=schema)

    def to_pandas(self) -> "pd.DataFrame":
        """The coefficient table, in pandas, indexed by term."""
        import pandas as pd

        return pd.DataFrame(self._table()).set_index("term").astype(float)

    def _table(self) -> dict[str, list[Any]]:
        """Without the columns that the model's kind never fills."""
        rows = self._findings.coefficients
        names = [name for name in Coefficient.model_fields if name != "df"]
        if self._findings.family != "binomial":
            names = [name for name in names if not name.startswith("odds_ratio")]
        if any(row.df is not None for row in rows):
            names.append("df")
        return {name: [getattr(row, name) for row in rows] for name in names}

    def save(self, path: PathLike) -> None:
        """Write the JSON, which `predict`, `report`, `extend` and `load` all read."""
        write_whole(path, self.to_json() + "\n")

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML report."""
        from fedlogit.report.page import page

        write_whole(path, page(self._findings))

    def predict(self, data: object) -> "pl.DataFrame | pd.DataFrame":
        """`probability` (for a linear model `prediction`), `lower` and `upper` for each row.

        `data` is a path or a frame. A row with a missing predictor gets missing values. A pandas
        frame gives a pandas frame with the same index, and anything else a polars frame.
        """
        from fedlogit.prediction import predict

        frame = predict(as_model(self._findings), data)
        if not hasattr(data, "iloc") or not hasattr(data, "index"):
            return frame
        import pandas as pd

        return pd.DataFrame(frame.to_numpy(), columns=frame.columns, index=data.index)

    def summary(self, *, warnings: bool = True) -> str:
        """The regression table, with what is known of the fit."""
        return text.summary(self._findings, warnings=warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedlogit.report.page import notebook

        return notebook(self._findings)


def _layout(value: Any, indent: str) -> str:
    """JSON with a line for each coefficient and each row of a matrix, not for each number."""
    members = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list) or not any(isinstance(m, dict | list) for m in members):
        return json.dumps(value, allow_nan=False)
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _layout(m, inner) for m in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(key)}: {_layout(m, inner)}" for key, m in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
