"""`service`: what a system needs to run a party unattended."""

import platform
from pathlib import Path
from typing import Annotated, Literal

import typer

from fedlogit.cli.homes import AnyHome, open_home, print_next
from fedlogit.common.errors import InputError


def service(
    home: AnyHome,
    system: Annotated[
        Literal["systemd", "cron", "windows"] | None,
        typer.Option("--for", help="Default: windows on Windows, and otherwise systemd."),
    ] = None,
    data: Annotated[Path | None, typer.Option(metavar="PATH", help="A site's data.")] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="HH:MM", help="Visit once a night, and stay while a plan moves."),
    ] = None,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help="The account. Default: this one.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write it there, in place of printing it.")
    ] = None,
) -> None:
    """Write the systemd unit, cron line or Windows scheduled task that runs a home."""
    from fedlogit.federation.operating.people import person
    from fedlogit.federation.service import units

    usual = "windows" if platform.system() == "Windows" else "cron" if at else "systemd"
    kind, job = system or usual, units.Job.of(open_home(home), data, at, person(user))
    write = {"systemd": units.systemd_unit, "cron": units.cron_line, "windows": units.windows_task}
    text = write[kind](job)
    if output is None:
        print(text.replace(' encoding="UTF-16"', "", 1), end="")
        return
    if output.exists():
        raise InputError(f"{output} exists, and is not overwritten")
    output.write_text(text, encoding="utf-16" if kind == "windows" else "utf-8")
    print(f"Wrote {output}.")
    if kind == "systemd":
        print_next("As root:", ("enable", "--now", output.absolute()), program="systemctl")
    elif kind == "windows":
        task = "/create", "/tn", f"fedlogit-{job.home.name}", "/xml", output, "/ru", job.user
        print_next("As an administrator:", (*task, "/rp", "*"), program="schtasks")
    else:
        print_next("Add its line to the account's table:", ("-e",), program="crontab")


def register(app: typer.Typer) -> None:
    app.command()(service)
