"""The `fedlogit` command.

Each module below has `register(app)` and imports the product inside its commands, so that
`--help` stays quick.
"""

import importlib
import sys

import typer

from fedlogit.common.errors import FedlogitError

_MODULES: tuple[str, ...] = ("setup",)


def build() -> typer.Typer:
    app = typer.Typer(
        help="One regression model from many hospitals' patients, without sharing a record.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        # Typer's tracebacks can show local variables, and so patient data.
        pretty_exceptions_enable=False,
    )
    for name in _MODULES:
        importlib.import_module(f"{__name__}.{name}").register(app)
    return app


def main() -> None:
    try:
        build()(prog_name="fedlogit")
    except (FedlogitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status if isinstance(error, FedlogitError) else 1)
