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
    tls: Annotated[
        bool, typer.Option("--tls", help="Serve HTTPS, with a self-signed certificate or --cert.")
    ] = False,
    cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own certificate for HTTPS, as PEM.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its private key, if that is apart.")
    ] = None,
) -> None:
    """Serve this party's pages until stopped, and print the address to open."""
    from fedlogit.common.errors import InputError
    from fedlogit.console import certificate, server
    from fedlogit.federation.operating import passwords

    party = open_home(home)
    if key and not cert:
        raise InputError("--key needs the certificate that it belongs to, in --cert")
    served = cert or (certificate.self_signed(party, host) if tls else None)
    adapter = certificate.adapter(served, key) if served else None

    def ready(url: str) -> None:
        print(url, flush=True)
        say("Whoever has this address can act for this party until the console stops (Ctrl-C).")
        if passwords.enrolled(party):
            say(f"People who are enrolled sign in at {url.rsplit('/', 2)[0]}/")
        if served and not cert:
            shown = certificate.fingerprint(served)
            say(f"A browser will ask about the certificate. Its SHA-256 fingerprint is {shown}")
        if not served and host not in (server.LOOPBACK, "localhost", "::1"):
            warn("these pages are not encrypted, so nobody can sign in; add --tls")

    server.serve(party, host, port, data, ready, adapter)


def register(app: typer.Typer) -> None:
    app.command()(console)
