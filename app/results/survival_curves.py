"""The result of `survival`, as Python users get it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import Document
from fedlogit.common.studies.follow_up import Curves
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.survival import curves_in
from fedlogit.results.study_output import StudyOutput

if TYPE_CHECKING:
    import polars as pl


_OF_THE_STUDY = (
    "method", "formula", "n", "events", "event", "variables", "flow", "include", "study", "sites",
    "refused", "exchanges", "shared", "warnings", "dropped", "inconsistent", "fedlogit_version",
)  # fmt: skip


class SurvivalCurves(StudyOutput):
    """Every key of its JSON is an attribute. Printing it gives the summary."""

    __slots__ = ()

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


def read_curves(document: Document) -> StudyResult:
    """The inverse of `SurvivalCurves.to_dict`."""
    study = {key: value for key, value in document.data.items() if key in _OF_THE_STUDY}
    own = {key: value for key, value in document.data.items() if key not in study}
    no_model = {"converged": True, "rounds": 0, "coefficients": [], "covariance": None}
    keys = {"family": "cox", "curves": replace(document, data=own).validate(Curves)}
    return replace(document, data=study | no_model | keys).validate(StudyResult)
