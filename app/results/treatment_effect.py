"""The result of `effect`, as Python users get it."""

from typing import TYPE_CHECKING, Any

from fedlogit.common.studies.results import StudyResult
from fedlogit.results.study_output import StudyOutput

if TYPE_CHECKING:
    import polars as pl


class TreatmentEffect(StudyOutput):
    """Every key of its JSON is an attribute, as `effect` and `balance` are."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name not in StudyResult.model_fields:
            raise AttributeError(f"an effect has no attribute {name!r}", name=name, obj=self)
        return getattr(self._result, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *StudyResult.model_fields]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        return self._result.model_dump(mode="json")

    def to_frame(self) -> "pl.DataFrame":
        """In polars: a row for each arm's mean, and for each contrast of the arms."""
        import polars as pl

        effect = self.to_dict()["effect"]
        rows = {arm: effect[arm]["mean"] for arm in ("control", "treated")}
        rows |= {name: effect[name] for name in ("difference", "ratio", "hazard_ratio")}
        return pl.DataFrame([{"measure": name} | row for name, row in rows.items() if row])
