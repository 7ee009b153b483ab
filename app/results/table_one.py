"""The result of `describe`, as Python users get it."""

from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.studies.description import Group, Summary
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import table_one, text
from fedlogit.results.files import write_whole
from fedlogit.results.result import Result, json_layout

if TYPE_CHECKING:
    import polars as pl

_OWN = ("n", "variables", "by_outcome", "standardised_differences", "hidden_below")
_OF_THE_STUDY = (
    "flow",
    "include",
    "formula",
    "study",
    "sites",
    "refused",
    "exchanges",
    "shared",
    "privacy",
    "warnings",
)


class TableOne:
    """Every key of its JSON is an attribute. Printing it gives the table."""

    __slots__ = ("_result",)

    def __init__(self, result: StudyResult) -> None:
        self._result = result

    def __getattr__(self, name: str) -> Any:
        if name not in (*_OWN, *_OF_THE_STUDY):
            raise AttributeError(f"a TableOne has no attribute {name!r}", name=name, obj=self)
        return getattr(self._result.description if name in _OWN else self._result, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_OWN, *_OF_THE_STUDY]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        table = self._result.description
        assert table is not None
        return {
            **_group(table),
            "by_outcome": {name: _group(group) for name, group in table.by_outcome.items()},
            **table.model_dump(include={"standardised_differences", "hidden_below"}),
            **self._result.model_dump(mode="json", include=set(_OF_THE_STUDY)),
        }

    def to_json(self) -> str:
        return json_layout(self.to_dict(), "")

    def to_frame(self) -> "pl.DataFrame":
        """The table as it is printed, in polars."""
        import polars as pl

        columns = table_one.table_one(self._result).filled
        return pl.DataFrame({column.heading: list(column.cells) for column in columns})

    def save(self, path: PathLike) -> None:
        """Write the JSON."""
        write_whole(path, self.to_json() + "\n")

    def report(self, path: PathLike) -> None:
        """Write a page whose table pastes into a word processor."""
        from fedlogit.report.page import table_page

        write_whole(path, table_page(self._result, whole=True))

    def summary(self, *, warnings: bool = True) -> str:
        return text.description(self._result, warnings=warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedlogit.report.page import table_page

        return table_page(self._result, whole=False)


def result_or_table(found: StudyResult) -> Result | TableOne:
    return TableOne(found) if found.description else Result(found)


def _group(group: Group) -> dict[str, Any]:
    return {"n": group.n, "variables": list(map(_variable, group.variables))}


def _variable(summary: Summary) -> dict[str, Any]:
    """Only the keys that suit its kind, so that null always means hidden or undefined."""
    keys = {"name", "missing", *["levels"] * bool(summary.levels)}
    numbers = {"mean", "sd", "median", "q1", "q3"} if summary.numeric else set()
    return summary.model_dump(include=keys | numbers)
