"""The `fedlogit` command.

Each module below has `register(app)` and imports the product inside its commands, so that
`--help` stays quick.
"""

import importlib
import io
import sys
from typing import Annotated

import typer

from fedlogit.cli.listing import ByAudience
from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import FedlogitError

_MODULES: tuple[str, ...] = (
    "fitting",
    "plans",
    "predict",
    "comparing",
    "data",
    "setup",
    "policy",
    "running",
    "service",
    "studies",
    "explorer",
    "upkeep",
    "console",
    "people",
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"fedlogit {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def build() -> typer.Typer:
    app = typer.Typer(
        help="One regression model from many hospitals' patients, without sharing a record.",
        cls=ByAudience,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        # Typer's tracebacks can show local variables, and so patient data.
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for name in _MODULES:
        importlib.import_module(f"{__name__}.{name}").register(app)
    return app


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # the console may lack a name's letters
            stream.reconfigure(errors="backslashreplace")
    try:
        build()(prog_name="fedlogit")
    except (FedlogitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status if isinstance(error, FedlogitError) else 1)
