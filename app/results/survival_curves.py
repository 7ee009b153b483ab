"""The result of `survival`, as Python users get it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import Document, PathLike
from fedlogit.common.studies.follow_up import Curves
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import text
from fedlogit.report.survival import curves_in
from fedlogit.results.files import write_whole
from fedlogit.results.reporting import Reportable
from fedlogit.results.result import json_layout

if TYPE_CHECKING:
    import polars as pl

    from fedlogit.report.document import Document as Report

_OF_THE_STUDY = (
    "method", "formula", "n", "events", "event", "variables", "flow", "include", "study", "sites",
    "refused", "exchanges", "shared", "warnings", "dropped", "inconsistent", "fedlogit_version",
)  # fmt: skip


class SurvivalCurves(Reportable):
    """Every key of its JSON is an attribute. Printing it gives the summary."""

    __slots__ = ("_result",)

    def __init__(self, result: StudyResult) -> None:
        self._result = result

    def __getattr__(self, name: str) -> Any:
        if name in Curves.model_fields:
            return getattr(self._result.curves, name)
        if name in _OF_THE_STUDY:
            return getattr(self._result, name)
        raise AttributeError(f"survival curves have no attribute {name!r}", name=name, obj=self)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Curves.model_fields, *_OF_THE_STUDY]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        study = self._result.model_dump(mode="json", include=set(_OF_THE_STUDY))
        return curves_in(self._result).model_dump(mode="json") | study

    def to_json(self) -> str:
        return json_layout(self.to_dict(), "")

    def to_frame(self) -> "pl.DataFrame":
        """The whole curves in polars, with a row for each group and cut."""
        import polars as pl

        rows = [
            {"level": group.level}
            | point.model_dump(exclude={"incidence"})
            | {
                f"incidence {kind}" + f" {key}" * (key != "estimate"): value
                for kind, own in point.incidence.items()
                for key, value in own
            }
            for group in curves_in(self._result).groups
            for point in group.curve
        ]
        return pl.DataFrame(rows, infer_schema_length=None)

    def save(self, path: PathLike) -> None:
        """Write the JSON."""
        write_whole(path, self.to_json() + "\n")

    def _document(self) -> "Report":
        from fedlogit.report.sections import report

        return report(self._result)

    def summary(self, *, warnings: bool = True) -> str:
        return text.summary(self._result, warnings=warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedlogit.report.page import notebook

        return notebook(self._result)


def read_curves(document: Document) -> StudyResult:
    """The inverse of `SurvivalCurves.to_dict`."""
    study = {key: value for key, value in document.data.items() if key in _OF_THE_STUDY}
    own = {key: value for key, value in document.data.items() if key not in study}
    no_model = {"converged": True, "rounds": 0, "coefficients": [], "covariance": None}
    keys = {"family": "cox", "curves": replace(document, data=own).validate(Curves)}
    return replace(document, data=study | no_model | keys).validate(StudyResult)
