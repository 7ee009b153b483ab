"""The result of `effect`, as Python users get it."""

from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import text
from fedlogit.results.files import write_whole
from fedlogit.results.reporting import Reportable
from fedlogit.results.result import json_layout

if TYPE_CHECKING:
    import polars as pl

    from fedlogit.report.document import Document


class TreatmentEffect(Reportable):
    """Every key of its JSON is an attribute, as `effect` and `balance` are."""

    __slots__ = ("_result",)

    def __init__(self, result: StudyResult) -> None:
        self._result = result

    def __getattr__(self, name: str) -> Any:
        if name not in StudyResult.model_fields:
            raise AttributeError(f"an effect has no attribute {name!r}", name=name, obj=self)
        return getattr(self._result, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *StudyResult.model_fields]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        return self._result.model_dump(mode="json")

    def to_json(self) -> str:
        return json_layout(self.to_dict(), "")

    def to_frame(self) -> "pl.DataFrame":
        """In polars: a row for each arm's mean, and for each contrast of the arms."""
        import polars as pl

        effect = self.to_dict()["effect"]
        rows = {arm: effect[arm]["mean"] for arm in ("control", "treated")}
        rows |= {name: effect[name] for name in ("difference", "ratio", "hazard_ratio")}
        return pl.DataFrame([{"measure": name} | row for name, row in rows.items() if row])

    def save(self, path: PathLike) -> None:
        """Write the JSON."""
        write_whole(path, self.to_json() + "\n")

    def _document(self) -> "Document":
        from fedlogit.report.sections import report

        return report(self._result)

    def summary(self, *, warnings: bool = True) -> str:
        return text.summary(self._result, warnings=warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedlogit.report.page import notebook

        return notebook(self._result)
