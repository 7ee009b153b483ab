"""`run`: a whole plan on one machine."""

from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.fitting import BrokerUrl, PolicyFile, Settings, SiteColumn
from fedlogit.cli.output import (
    Csv,
    FigureFormat,
    Figures,
    Json,
    Output,
    Report,
    Tables,
    progress_line,
)
from fedlogit.common.errors import InputError


def run(
    plan: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="The analyses of a paper.")],
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE...", help="One for each site.")
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Rehearse it on rows made up from its dictionary.")
    ] = False,
    site_column: SiteColumn = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the results.")] = None,
    report: Report = None,
    csv: Csv = None,
    figures: Figures = None,
    figure_format: FigureFormat = "png",
    tables: Tables = None,
) -> None:
    """Run every analysis of a plan on the rows of all files."""
    from fedlogit import api

    if not (files or simulate):
        raise InputError("give the sites' files, or rehearse the plan with --simulate")
    output = Output(json, save, report, None, csv, figures, figure_format, tables)
    output.check([plan, *(files or ()), policy, data_settings])
    with progress_line() as progress:
        result = api.run(
            plan, files or (), simulate=simulate, site_column=site_column, broker=broker,
            policy=policy, data_settings=data_settings, progress=progress,
        )  # fmt: skip
    output.show(result)


def register(app: typer.Typer) -> None:
    app.command()(run)
