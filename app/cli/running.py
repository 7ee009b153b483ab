"""`coordinator`, `worker` and `health`: the parties of a federation."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.homes import AnyHome, CoordinatorHome, SiteHome, open_home
from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError, InputError

if TYPE_CHECKING:
    from fedlogit.federation.home import Home

Metrics = Annotated[
    str | None,
    typer.Option(metavar="[IP:]PORT", help="Serve Prometheus metrics, by default on loopback."),
]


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


@contextmanager
def _measured(home: "Home", metrics: str | None) -> Iterator["Home"]:
    if metrics is None:
        yield home
        return
    from fedlogit.common.transport.address import listening_address
    from fedlogit.federation.service.metrics import serving

    ip, port = listening_address(metrics, "--metrics")
    with serving(home, ip or "127.0.0.1", port):
        yield home


def coordinator(home: CoordinatorHome, metrics: Metrics = None) -> None:
    """Run the coordinator until it is stopped."""
    from fedlogit.federation.service.process import run_coordinator

    _log_to_stderr()
    with _measured(open_home(home, "coordinator"), metrics) as hub:
        run_coordinator(hub)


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
    stay: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="With --once, stay this long at most while a plan moves.",
        ),
    ] = 0,
    metrics: Metrics = None,
) -> None:
    """Run a site's worker beside its data."""
    from fedlogit.federation.service.site import run_worker

    if stay and not once:
        raise InputError("--stay goes with --once; without it the worker stays for good")
    _log_to_stderr()
    with _measured(open_home(home, "site"), metrics) as site:
        run_worker(site, data, once=once, linger=linger, stay=stay)


def health(home: AnyHome) -> None:
    """Exit with 0 if the party has shown life within a minute, is connected and can work."""
    from fedlogit.federation.operating.health import problem

    party = open_home(home)
    if found := problem(party):
        raise FedlogitError(printable(f"{party.name} {found}"))
    print(f"{party.name} is running and connected")


def register(app: typer.Typer) -> None:
    for command in coordinator, worker, health:
        app.command()(command)
