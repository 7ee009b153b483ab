"""What keeps other users and other pages out of the console, and who is behind a decision."""

import ipaddress
import secrets
from typing import Any

from flask import Flask, abort, g, redirect, render_template, request, url_for
from werkzeug import Response
from werkzeug.exceptions import Forbidden, TooManyRequests

from fedlogit.common.base.spelling import fold
from fedlogit.console.sessions import Sessions
from fedlogit.federation.home import Home
from fedlogit.federation.operating import passwords, people

#: Every page but the sign-in lies under the secret of the address, or the path of a session.
PREFIX = "/<key>"
_COOKIE = "fedlogit"


def guard(app: Flask, home: Home, secret: str, hosts: set[str]) -> None:
    sessions = Sessions(home)

    @app.url_value_preprocessor
    def take_key(endpoint: str | None, values: dict[str, Any] | None) -> None:
        (values or {}).pop("key", None)

    @app.url_defaults
    def give_key(endpoint: str, values: dict[str, Any]) -> None:
        if endpoint != "sign_in":
            values.setdefault("key", g.get("key"))

    @app.before_request
    def admit() -> Response | None:
        key = request.path.split("/")[1]
        # A page elsewhere can point its own name at this machine.
        if request.headers.get("Host", "").lower() not in hosts:
            return _refusal()
        if secrets.compare_digest(key.encode(), secret.encode()):
            g.key = key
        elif session := sessions.find(key, request.cookies.get(_COOKIE, "")):
            g.key, g.session = key, session
        elif not passwords.enrolled(home):
            return _refusal()
        elif request.endpoint != "sign_in":
            return redirect(url_for("sign_in", again=request.method.lower()), 303)
        own = f"{request.scheme}://{request.host}"
        foreign = request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
        if request.method == "POST" and (foreign or request.headers.get("Origin", own) != own):
            abort(403, "The request came from another page than this console's.")
        return None

    @app.route("/", methods=["GET", "POST"])
    def sign_in() -> Response | tuple[str, int]:
        address, name = request.remote_addr or "", request.form.get("name", "")
        if not (request.is_secure or _is_loopback(address)):
            abort(403, "A password would travel unencrypted. Start the console with --tls.")
        problem, status = "", 200
        if request.args.get("again") == "post":
            problem = "Your session had ended, so nothing was decided. Sign in again."
        if request.method == "POST":
            try:
                session = sessions.begin(name, request.form.get("password", ""), address)
            except (Forbidden, TooManyRequests) as error:
                problem, status = str(error.description), error.code or 403
            else:
                response = redirect(f"/{session.path}/", 303)
                response.set_cookie(
                    _COOKIE, session.cookie, path=f"/{session.path}/", secure=request.is_secure,
                    httponly=True, samesite="Strict",
                )  # fmt: skip
                return response
        return render_template("sign_in.html.j2", problem=problem, name=name), status

    @app.post(f"{PREFIX}/sign-out")
    def sign_out() -> Response:
        if "session" in g:
            sessions.end(g.session)
        response = redirect(url_for("sign_in"), 303)
        response.delete_cookie(_COOKIE, path=f"/{g.key}/")
        return response


def decider(home: Home) -> str:
    """Who is signed in, or else the name that was typed into the form."""
    if "session" in g:
        return str(g.session.login.name)
    if not (typed := request.form.get("by", "").strip()):
        abort(400, "Give your name, which is recorded with the decision. Nothing was decided.")
    name = people.person(typed)
    # The log must not suggest that an enrolled person gave their password.
    return f"{name} (not signed in)" if fold(name) in passwords.enrolled(home) else name


def _refusal() -> Response:
    text = "Open the whole address that `fedlogit console` printed.\n"
    return Response(text, 403, mimetype="text/plain")


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return False
