"""`predict` and `report`: using a saved model."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.output import Csv, FigureFormat, Figures, Output, Report, Tables, say, warn
from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import InputError


def predict(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL.json", help="A saved result, or a typed model.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The rows to predict for.")],
    data_settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="How FILE is laid out and coded (TOML).")
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="Copy a column, such as an id. May be repeated."),
    ] = None,
    time: Annotated[
        float | None, typer.Option(metavar="T", help="For a Cox model: the risk by this time.")
    ] = None,
    link: Annotated[
        bool, typer.Option("--link", help="The linear predictor, with its standard error.")
    ] = False,
    with_version: Annotated[
        bool, typer.Option("--with-version", help="Add a column with a live model's version.")
    ] = False,
) -> None:
    """Write CSV with a prediction and its 95% interval for each row of FILE."""
    from fedlogit.common.base.typed_files import load_toml
    from fedlogit.common.intake.loading import load_model
    from fedlogit.report import age
    from fedlogit.report.csv_output import to_csv
    from fedlogit.results import prediction
    from fedlogit.results.result import live_result
    from fedlogit.worker.reading.tables.settings import DataSettings

    settings = load_toml(data_settings, DataSettings) if data_settings else None
    loaded = load_model(model)
    frame = prediction.predict(loaded, file, settings, keep or (), warn, time, link=link)
    live = live_result(model)
    if with_version:
        frame = prediction.with_version(frame, live)
    # As bytes, so that the encoding does not depend on the console.
    sys.stdout.buffer.write(to_csv(frame).encode())
    sys.stdout.buffer.flush()
    if live:
        say(printable(age.sentence(live, datetime.now(UTC).timestamp())))
    if blank := frame[frame.columns[len(set(keep or ()))]].null_count():
        warn(
            f"no prediction for {blank} of {frame.height} rows, which are blank or lack a predictor"
            + ", or whose stratum has no baseline that late" * bool(time and loaded.parsed.strata)
        )
    if loaded.estimates_covariance is None:
        warn("the model has no `covariance`, so there are no intervals")


def report(
    model: Annotated[
        Path, typer.Argument(metavar="RESULT.json", help="A saved model, Table 1 or plan.")
    ],
    output: Report = None,
    csv: Csv = None,
    figures: Figures = None,
    figure_format: FigureFormat = "png",
    tables: Tables = None,
    analysis: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this analysis of a plan, in full.")
    ] = None,
) -> None:
    """Write a saved result as a report, figures or tables. With no such option, print it."""
    from fedlogit.common.base.typed_files import read_json
    from fedlogit.results.plan_result import PlanResult, is_saved_plan
    from fedlogit.results.table_one import load_result_or_table

    paths = [path.resolve() for path in (model, output, csv) if path]
    if len(set(paths)) < len(paths):
        raise InputError("the model, --output and --csv must be different files")
    files = Output(False, None, output, None, csv, figures, figure_format, tables)
    files.check([model])
    is_plan = is_saved_plan(read_json(model).data)
    result = PlanResult.load(model) if is_plan else load_result_or_table(model)
    if analysis is not None:
        if not isinstance(result, PlanResult):
            raise InputError("--analysis is for the result of a plan")
        try:
            result = result[analysis]
        except KeyError as error:
            raise InputError(error.args[0]) from None
    files.write(result)
    if not (output or csv or figures or tables):
        print(result.summary(warnings=False))
    for warning in result.warnings:
        warn(warning)


def register(app: typer.Typer) -> None:
    app.command()(predict)
    app.command()(report)
