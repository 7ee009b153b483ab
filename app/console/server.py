"""The console's web application, and the server that runs it."""

import logging
import re
import secrets
from collections.abc import Callable
from pathlib import Path

from cheroot import wsgi
from cheroot.ssl import Adapter
from flask import Flask, Response, render_template
from jinja2 import ChoiceLoader, PackageLoader, StrictUndefined
from markupsafe import Markup
from werkzeug.exceptions import HTTPException

from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.console import admission, results, site
from fedlogit.federation.home import Home
from fedlogit.report.page import visible

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _names(text: str) -> Markup:
    """Messages put the names of columns in back-quotes, which a page shows as code."""
    pieces = re.split(r"`([^`]+)`", printable(text))
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(each) if i % 2 else each for i, each in enumerate(pieces))


def application(home: Home, secret: str, hosts: set[str], data: Path | None = None) -> Flask:
    """`hosts` are the names, with the port, under which it may be asked."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = 2**16
    loaders = [PackageLoader(f"fedlogit.{package}", ".") for package in ("console", "report")]
    app.jinja_options = {
        "loader": ChoiceLoader(loaders),
        "autoescape": True,
        "undefined": StrictUndefined,
        "finalize": visible,
        "trim_blocks": True,
        "lstrip_blocks": True,
    }
    app.jinja_env.filters["names"] = _names
    at_site = home.is_site
    pages = site.pages(home, data) if at_site else results.pages(home)
    app.register_blueprint(pages, url_prefix=admission.PREFIX)
    admission.guard(app, home, secret, hosts)
    app.jinja_env.globals |= {"party": home.name, "menu": site.MENU if at_site else results.MENU}

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(Exception)
    def explain(error: Exception) -> tuple[str, int]:
        if isinstance(error, HTTPException):
            text, status = str(error.description), error.code or 500
        elif isinstance(error, FedlogitError | OSError):
            text, status = str(error), 409 if isinstance(error, InputError) else 500
        else:  # its text could hold a patient's values
            text, status = f"There was an unexpected {type(error).__name__}.", 500
            log.error("%s", text)
        return render_template("problem.html.j2", text=text), status

    return app


class _Server(wsgi.Server):
    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        """A browser that does not yet trust the certificate breaks off many a connection."""
        log.log(level if level >= logging.ERROR else logging.DEBUG, "%s", msg)


def serve(
    home: Home,
    host: str,
    port: int,
    data: Path | None,
    ready: Callable[[str], None],
    tls: Adapter | None = None,
) -> None:
    """Until it is stopped. Port 0 takes any that is free.

    A name with several addresses is served on the first that works, so that there is one port.
    """
    secret, hosts = secrets.token_urlsafe(24), set[str]()
    app = application(home, secret, hosts, data)
    try:
        server = _Server((host, port), app, server_name="fedlogit", request_queue_size=64)
        server.ssl_adapter = tls
        server.prepare()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error}") from None
    port, scheme = int(server.bind_addr[1]), "https" if tls else "http"
    names = [f"[{host}]" if ":" in host else host.lower(), *["localhost"] * (host == LOOPBACK)]
    hosts |= {f"{name}:{port}".removesuffix(":443" if tls else ":80") for name in names}
    try:
        ready(f"{scheme}://{names[0]}:{port}/{secret}/")
        server.serve()
    finally:
        server.stop()
