"""`coordinator`, `worker` and `health`: the parties of a federation."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.homes import AnyHome, CoordinatorHome, SiteHome, open_home
from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError


class _OneLine(logging.Formatter):
    """Another party's words must not pass for a line of the log."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    logger = logging.getLogger("fedlogit")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


def coordinator(home: CoordinatorHome) -> None:
    """Run the coordinator until it is stopped."""
    from fedlogit.federation.service.process import run_coordinator

    _log_to_stderr()
    run_coordinator(open_home(home, "coordinator"))


def worker(
    home: SiteHome,
    data: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A file or a folder. Leave it out for a SQL query."),
    ] = None,
    once: Annotated[
        bool, typer.Option("--once", help="Connect, do all the work there is, and leave.")
    ] = False,
    linger: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=0, help="With --once, wait this long for more work."),
    ] = 1.0,
) -> None:
    """Run a site's worker beside its data."""
    from fedlogit.federation.service.site import run_worker

    _log_to_stderr()
    run_worker(open_home(home, "site"), data, once=once, linger=linger)


def health(home: AnyHome) -> None:
    """Exit with 0 if the party is running and connected to the broker."""
    party = open_home(home)
    if not party.is_running():
        raise FedlogitError(f"{party.name} is not running")
    if not party.connected_path.exists():
        raise FedlogitError(f"{party.name} cannot reach the broker")
    print(f"{party.name} is running and connected")


def register(app: typer.Typer) -> None:
    for command in coordinator, worker, health:
        app.command()(command)
