"""`console`: a party's studies in a browser."""

from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.homes import AnyHome, open_home
from fedlogit.cli.output import say, warn


def console(
    home: AnyHome,
    port: Annotated[int, typer.Option(min=0, max=65535, help="Default: any free port.")] = 0,
    host: Annotated[
        str, typer.Option(metavar="NAME", help="The address to listen on, and to open.")
    ] = "127.0.0.1",
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The worker's data, for checks on them.")
    ] = None,
) -> None:
    """Serve this party's pages until stopped, and print the address to open."""
    from fedlogit.console import server

    def ready(url: str) -> None:
        print(url, flush=True)
        say("Whoever has this address can act for this party until the console stops (Ctrl-C).")
        if host not in (server.LOOPBACK, "localhost", "::1"):
            warn("these pages are not encrypted; prefer an SSH tunnel to loopback")

    server.serve(open_home(home), host, port, data, ready)


def register(app: typer.Typer) -> None:
    app.command()(console)
