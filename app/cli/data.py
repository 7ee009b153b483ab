"""`dictionary` and `check`: looking at a site's data without a federation."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.homes import open_home
from fedlogit.cli.output import say, warn
from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError, InputError

if TYPE_CHECKING:
    from fedlogit.worker.reading.dataset import Dataset

_DATA = "A file or a folder. Leave it out for a SQL query."
HomeOption = Annotated[
    Path | None, typer.Option("--home", metavar="HOME", help="Use this site's own settings.")
]
Settings = Annotated[
    Path | None, typer.Option(metavar="FILE", help="How the data are laid out and coded (TOML).")
]


def _open(data: Path | None, home: Path | None, data_settings: Path | None) -> "Dataset":
    from fedlogit.common.base.typed_files import load_toml
    from fedlogit.worker.reading.sources import open_dataset
    from fedlogit.worker.reading.tables.settings import DataSettings

    if data_settings:
        return open_dataset(data, load_toml(data_settings, DataSettings))
    return open_dataset(data, open_home(home, "site").data_settings() if home else None)


def dictionary(
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help=_DATA)] = None,
    home: HomeOption = None,
    data_settings: Settings = None,
    min_count: Annotated[
        int,
        typer.Option(metavar="ROWS", min=2, help="Show a value only if this many rows have it."),
    ] = 10,
) -> None:
    """Draft a study's data dictionary from a file, as TOML."""
    from fedlogit.site_data.drafting import draft

    dataset = _open(file, home, data_settings)
    # As bytes, since TOML is UTF-8 whatever the console's encoding.
    sys.stdout.buffer.write(draft(dataset, min_count).encode())
    sys.stdout.buffer.flush()
    for warning in dataset.warnings():
        warn(warning)
    say(
        f"Values in fewer than {min_count} rows, and columns that look like identifiers, are left "
        "out. No rule can know them all: read the draft before you send it."
    )


def check(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study to check for.")],
    data: Annotated[Path | None, typer.Option(metavar="PATH", help=_DATA)] = None,
    home: HomeOption = None,
    data_settings: Settings = None,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site policy. Default: the home's, or the default."),
    ] = None,
) -> None:
    """Check a site's data and policy against a study. Nothing is sent."""
    from fedlogit.common.base.typed_files import load_toml
    from fedlogit.common.intake.loading import load_study
    from fedlogit.site_data.check import check_site
    from fedlogit.worker.disclosure.policy import Policy

    if policy:
        rules = load_toml(policy, Policy)
    else:
        rules = open_home(home, "site").policy() if home else Policy()
    found = check_site(load_study(study), _open(data, home, data_settings), rules)
    verdicts = [("Policy", text) for text in found.refusals]
    for label, text in (*found.facts, *verdicts):
        print(f"{label:19}{printable(text)}", flush=True)
    for warning in found.warnings:
        warn(warning)
    for fault in found.faults:
        say(f"error: {printable(str(fault))}\n  The analyst would see: {printable(fault.outward)}")
    if found.faults:
        raise InputError("the study cannot use these data as they are")
    if found.refusals:
        raise FedlogitError("the site's policy would refuse this study")
    print("\nThe data fit the study, and the site's own rules allow it.")


def register(app: typer.Typer) -> None:
    app.command()(dictionary)
    app.command()(check)
