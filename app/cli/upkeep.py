"""`doctor`, `backup`, `restore`, `reset` and `notify`: keeping a party going."""

import json as json_text
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.homes import AnyHome, open_home, print_next
from fedlogit.cli.output import Json
from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError, InputError

if TYPE_CHECKING:
    from fedlogit.federation.home import Home


def backup(
    home: AnyHome, file: Annotated[Path, typer.Argument(metavar="FILE", help="A new zip file.")]
) -> None:
    """Save a party's keys, settings, results and audit log. It may be running."""
    from fedlogit.federation.operating import backups

    backups.backup(open_home(home), file)
    print(f"Wrote {file}. It holds private keys, so encrypt it before it leaves this machine.")


def restore(
    file: Annotated[
        Path, typer.Argument(metavar="BACKUP", help="From `backup`, or a copy of a whole home.")
    ],
    home: Annotated[
        Path, typer.Argument(metavar="HOME", help="A new folder, or a home that lost its store.")
    ],
    charter: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The newest charter.json, from any other party."),
    ] = None,
) -> None:
    """Bring a party back from a backup. Studies that were open in it are over."""
    from fedlogit.federation.operating import backups

    party = backups.restore(file, home, charter)
    print(f"Restored {party.name} in {home}. Studies that were open must be submitted again.")
    _what_follows(party)


def reset(home: AnyHome) -> None:
    """Give a home that has lost its store an empty one. Its keys and settings stay."""
    from fedlogit.federation.operating import backups

    party = open_home(home)
    backups.reset(party)
    print(f"{party.name} has a new store, without its past studies, results and audit log.")
    _what_follows(party)


def _what_follows(party: "Home") -> None:
    if any(party.path.glob("damaged-*")):
        print(
            "The old store is kept there as damaged-*. It may hold patients' rows: delete it soon."
        )
    if party.is_coordinator:
        print_next("Start it:", ("coordinator", party.path))
        return
    print(
        "The site has forgotten some of what it released, so review policy.toml. Under a format 2\n"
        "policy, studies now wait for approval."
    )
    print_next("Start it with its data:", ("worker", party.path, "--data", f"{party.name}.csv"))


def notify(home: AnyHome) -> None:
    """Send a test notice to each URL in the home's notify.toml."""
    from fedlogit.federation.operating import notices

    party = open_home(home)
    path, urls = party.path / notices.FILE, notices.settings(party).urls
    if not urls:
        raise InputError(f'{path} names no URL; write urls = ["mailtos://..."] in it')
    failed = []
    for position, url in enumerate(urls, 1):
        try:
            if not notices.send(party, url, "This is a test. Notices will reach you here."):
                failed.append(str(position))
        except InputError as error:
            raise InputError(f"URL {position} of {path}: {error}") from None
    if failed:
        raise FedlogitError(f"nothing was delivered to URL {', '.join(failed)} of {path}")
    print(f"Sent a test notice to each URL in {path}.")


def doctor(
    home: AnyHome,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A site's file or folder, to check too.")
    ] = None,
    json: Json = False,
) -> None:
    """Check the connection, clock, disk and data, and say how to mend what fails."""
    from fedlogit.federation.operating.doctor import examine

    checks = []
    for check in examine(open_home(home), data):
        checks.append(check)
        if not json:
            print(printable(f"{check.state:8}{check.name:13}{check.found}"), flush=True)
        if check.remedy and not json:
            print(printable(f"{'':21}Remedy: {check.remedy}"))
    if json:
        print(json_text.dumps({"checks": list(map(asdict, checks))}))
    if failed := [check.name for check in checks if check.state == "failed"]:
        raise FedlogitError(f"these checks failed: {', '.join(failed)}")


def register(app: typer.Typer) -> None:
    for command in doctor, backup, restore, reset, notify:
        app.command()(command)
