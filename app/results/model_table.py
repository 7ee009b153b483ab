"""Several models side by side, as Python users get them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.report import side_by_side as layout
from fedlogit.report import text
from fedlogit.report.content import Table
from fedlogit.report.document import Bullets, Document, Section, document, today
from fedlogit.report.rehearsal import banner
from fedlogit.results.reporting import Reportable, as_frame
from fedlogit.results.result import Result

if TYPE_CHECKING:
    import polars as pl


class ModelTable(Reportable):
    """One table of several models. Printing it gives the table."""

    __slots__ = ("_table", "warnings")

    def __init__(self, table: Table, warnings: list[str]) -> None:
        self._table, self.warnings = table, warnings

    def to_frame(self) -> "pl.DataFrame":
        """The table as it is printed, in polars."""
        return as_frame(self._table)

    def summary(self, *, warnings: bool = True) -> str:
        return text.tables([self._table], self.warnings if warnings else ())

    def __repr__(self) -> str:
        return self.summary()

    def _document(self) -> Document:
        doubts = Section("Warnings", [Bullets(self.warnings)], "warnings")
        blocks = doubts, self._table
        return document(
            "Models side by side", f"Report of {today()}", blocks, banner(self.warnings)
        )


def side_by_side(models: Mapping[str, object]) -> ModelTable:
    """One table of these results, each under its name, as in {"Crude": a, "Adjusted": b}."""
    if not isinstance(models, Mapping) or not models:
        raise InputError('give the results by name, as in {"Crude": first, "Adjusted": second}')
    found = {}
    for name, model in models.items():
        if not (isinstance(model, Result) and model.coefficients):
            raise InputError(f"{quoted(str(name))} is not the result of a regression model")
        found[str(name)] = model._result
    warnings = [f"{name}: {line}" for name, each in found.items() for line in each.warnings]
    return ModelTable(layout.table(found), warnings)
