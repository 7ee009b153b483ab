"""What the commands that give a result have in common: its flags, and how it is shown."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import InputError
from fedlogit.report.progress import progress_line as progress_line

if TYPE_CHECKING:
    from fedlogit.results.plan_result import PlanResult
    from fedlogit.results.table_one import AnyResult

Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Save = Annotated[Path | None, typer.Option(metavar="MODEL.json", help="Save the result.")]
Recalibrated = Annotated[
    Path | None, typer.Option(metavar="MODEL.json", help="Save a validated model, recalibrated.")
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a report: .html, .docx, .tex or .md.")
]
Csv = Annotated[
    Path | None, typer.Option(metavar="TABLE.csv", help="Write the coefficients, or Table 1.")
]
Figures = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Write each figure of the report to a file.")
]
FigureFormat = Annotated[Literal["png", "pdf", "svg"], typer.Option(help="For --figures.")]
Tables = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Write each table of the report as CSV.")
]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {printable(text)}")


@dataclass(frozen=True)
class Output:
    json: bool
    save: Path | None
    report: Path | None
    recalibrated: Path | None = None
    csv: Path | None = None
    figures: Path | None = None
    figure_format: str = "png"
    tables: Path | None = None

    def check(self, inputs: Sequence[Path | None] = ()) -> None:
        """Before the work, so that a slip costs neither the fit nor a data file."""
        taken = {path.resolve() for path in inputs if path}
        for path in filter(None, (self.save, self.report, self.recalibrated, self.csv)):
            if path.resolve() in taken:
                raise InputError(f"will not overwrite {path}, which this command also uses")
            if path.is_dir() or not path.expanduser().parent.is_dir():
                fault = "it is a folder" if path.is_dir() else "its folder does not exist"
                raise InputError(f"cannot write {path}: {fault}")
            taken.add(path.resolve())
        for folder in filter(None, (self.figures, self.tables)):
            if folder.is_file() or folder.resolve() in taken:
                raise InputError(f"cannot write into {folder}: it is a file")
            if not folder.expanduser().parent.is_dir():
                raise InputError(f"cannot make {folder}: the folder above it does not exist")

    def show(self, result: "AnyResult | PlanResult") -> None:
        try:
            print(result.to_json() if self.json else result.summary(warnings=False), flush=True)
            for warning in result.warnings:
                warn(warning)
        finally:  # A closed pipe, as after `| head`, must not cost the files.
            self.write(result)

    def write(self, result: "AnyResult | PlanResult") -> None:
        from fedlogit.results.files import write_csv
        from fedlogit.results.result import Result

        if self.save:
            result.save(self.save)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            if self.report:
                result.report(self.report)
            if self.figures:
                result.save_figures(self.figures, self.figure_format)
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            warn(text)
        if self.tables:
            result.save_tables(self.tables)
        if self.csv:
            write_csv(self.csv, result.to_frame())
        if self.recalibrated:
            if not isinstance(result, Result):
                raise InputError(
                    "--save-recalibrated needs the result of one validation; "
                    "for an analysis of a plan, name it as PLAN.ANALYSIS"
                )
            result.save_recalibrated(self.recalibrated)
