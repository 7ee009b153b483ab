"""The console's web application, and what keeps other pages and other users out of it."""

import logging
import secrets
from collections.abc import Callable
from pathlib import Path

import waitress
from flask import Flask, Response, abort, render_template, request
from jinja2 import ChoiceLoader, PackageLoader, StrictUndefined
from werkzeug.exceptions import HTTPException

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.console import results, site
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


def application(home: Home, secret: str, hosts: set[str], data: Path | None = None) -> Flask:
    """The secret begins every path. A cookie would go to every other port of the machine too."""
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
    at_site = home.is_site
    pages = site.pages(home, data) if at_site else results.pages(home)
    app.register_blueprint(pages, url_prefix=f"/{secret}")
    app.jinja_env.globals |= {"party": home.name, "menu": site.MENU if at_site else results.MENU}

    def knows_secret() -> bool:
        return secrets.compare_digest(request.path.split("/")[1].encode(), secret.encode())

    @app.before_request
    def admit() -> Response | None:
        # A page elsewhere can point its own name at this machine.
        if request.headers.get("Host", "").lower() not in hosts or not knows_secret():
            text = "Open the whole address that `fedlogit console` printed.\n"
            return Response(text, 403, mimetype="text/plain")
        own = f"http://{request.host}"
        foreign = request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
        if request.method == "POST" and (foreign or request.headers.get("Origin", own) != own):
            abort(403, "The request came from another page than this console's.")
        return None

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


def serve(
    home: Home, host: str, port: int, data: Path | None, ready: Callable[[str], None]
) -> None:
    """Until it is stopped. Port 0 takes any that is free."""
    secret, hosts = secrets.token_urlsafe(24), set[str]()
    app = application(home, secret, hosts, data)
    try:
        server = waitress.create_server(app, host=host, port=port, ident=None)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error}") from None
    port = getattr(server, "effective_port", port)
    names = [f"[{host}]" if ":" in host else host.lower(), *["localhost"] * (host == LOOPBACK)]
    hosts |= {f"{name}:{port}".removesuffix(":80") for name in names}
    ready(f"http://{names[0]}:{port}/{secret}/")
    server.run()
