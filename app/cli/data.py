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
    from fedlogit.site_data.check import Check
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
    study: Annotated[Path, typer.Argument(metavar="FILE.toml", help="A plan or a study.")],
    data: Annotated[Path | None, typer.Option(metavar="PATH", help=_DATA)] = None,
    home: HomeOption = None,
    data_settings: Settings = None,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site policy. Default: the home's, or the default."),
    ] = None,
) -> None:
    """Check a site's data and policy against a plan or a study. Nothing is sent."""
    from fedlogit.common.base.typed_files import load_toml
    from fedlogit.common.intake.loading import load_study
    from fedlogit.common.plans.loading import is_plan, load_plan
    from fedlogit.site_data.check import check_site
    from fedlogit.worker.disclosure.policy import Policy

    if policy:
        rules = load_toml(policy, Policy)
    else:
        rules = open_home(home, "site").policy() if home else Policy()
    kind = "plan" if is_plan(study) else "study"
    studies = load_plan(study).analyses.values() if kind == "plan" else [load_study(study)]
    dataset, faulty, refused = _open(data, home, data_settings), False, False
    for number, each in enumerate(studies):
        found = check_site(each, dataset, rules)
        print("\n" * bool(number), end="")
        _show(found)
        faulty, refused = faulty or bool(found.faults), refused or bool(found.refusals)
    if faulty:
        raise InputError(f"the {kind} cannot use these data as they are")
    if refused:
        raise FedlogitError(f"the site's policy would refuse this {kind}")
    if kind == "plan" and rules.format == 2:
        raise FedlogitError("a policy of format 2 serves no plans; see `fedlogit policy upgrade`")
    print(f"\nThe data fit the {kind}, and the site's own rules allow it.")


def _show(found: "Check") -> None:
    for label, text in (*found.facts, *(("Policy", text) for text in found.refusals)):
        print(f"{label:19}{printable(text)}", flush=True)
    for warning in found.warnings:
        warn(warning)
    for fault in found.faults:
        say(f"error: {printable(str(fault))}\n  The analyst would see: {printable(fault.outward)}")


def register(app: typer.Typer) -> None:
    app.command()(dictionary)
    app.command()(check)
