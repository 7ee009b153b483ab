"""People who sign in to a site's console, and serving it over TLS."""

import re
import socket
import ssl
import subprocess
import urllib.parse
import urllib.request

import pytest
from typer.testing import CliRunner
from werkzeug.exceptions import Forbidden, TooManyRequests

from fedlogit.cli import build
from fedlogit.common.errors import InputError
from fedlogit.console import certificate, server, sessions
from fedlogit.federation.home import Home
from fedlogit.federation.operating import passwords
from fedlogit.worker.plans.records import site_plans
from support.console import fill, look, press
from support.data import FEDLOGIT
from support.enrolment import run
from support.plans import submit_plan

PASSWORD = "a long pass phrase, café"
LOGIN = {"name": "Officer", "password": PASSWORD}


@pytest.fixture
def home(planning, monkeypatch):
    monkeypatch.setattr(passwords, "COST", 2**4)
    path = planning.folder / "north"
    CliRunner().invoke(build(), ["people", "add", str(path), "Officer"], input=f"{PASSWORD}\n")
    return Home.open(path)


def waiting_plan(world):
    submit_plan(world, {"main": {"formula": "died ~ age"}})
    world.run()
    return site_plans(world.stores["north"])[0].run


def deciders(world):
    world.run()
    return [each.by for each in site_plans(world.stores["north"])[0].decisions]


def test_a_person_signs_in_approves_and_signs_out_in_a_browser(planning, home, browser):
    waiting_plan(planning)
    with planning.served("north") as address:
        assert "paper" not in look(browser, f"{address}/", "sign-in")
        browser.resize(360, "screen")
        fill(browser, name="officer", password="not the password")
        assert "is wrong" in press(browser, "Sign in")
        fill(browser, password=PASSWORD)
        assert "Waiting for your decision" in press(browser, "Sign in")
        assert "Your name" not in press(browser, "paper")
        page = browser.value("location.href")
        look(browser, page, "signed-in")
        press(browser, "Approve")
        assert "Password" in press(browser, "Sign out")
        browser.open(page)
        assert browser.each("h1") == ["Sign in"]
    assert deciders(planning) == ["Officer"]


def test_a_session_needs_its_cookie_and_ends_when_the_person_is_removed(planning, home):
    app = planning.app("north", {"localhost"})
    client = app.test_client()
    path = client.post("/", data=LOGIN).location
    assert client.get(path).status_code == 200
    assert app.test_client().get(path).location.startswith("/?")
    assert "key" not in app.test_client().get("/").text.split("<body>")[1]
    passwords.enrol(home, "Deputy", PASSWORD)
    run("people", "remove", home.path, "officer")
    assert client.get(path).status_code == 303
    assert run("people", "list", home.path) == "Deputy\n"


def test_the_secret_address_cannot_pass_for_an_enrolled_person(planning, home):
    path = f"/key/plan/{waiting_plan(planning)}"
    planning.client().post(path, data={"decision": "reject", "revision": 1, "by": "Officer"})
    assert deciders(planning) == ["Officer (not signed in)"]


def test_a_password_is_taken_only_over_tls_or_loopback(planning, home):
    afar = {"data": LOGIN, "environ_base": {"REMOTE_ADDR": "192.0.2.1"}}
    assert "unencrypted" in planning.client().post("/", **afar).text
    secured = planning.client().post("https://localhost/", **afar)
    assert secured.status_code == 303 and "Secure" in secured.headers["Set-Cookie"]


@pytest.mark.parametrize(("names", "free"), [(["Officer"] * 5, 5), (map(str, range(20)), 20)])
def test_failures_are_throttled_and_an_idle_session_ends(home, names, free):
    now = [1e9]
    known = sessions.Sessions(home, lambda: now[0])
    for name in names:
        with pytest.raises(Forbidden):
            known.begin(name, "a wrong password", "here")
    with pytest.raises(TooManyRequests):
        known.begin("OFFICER", PASSWORD, "elsewhere" if free == 5 else "here")
    now[0] += 31
    session = known.begin("Officer", PASSWORD, "here")
    assert known.find(session.path, session.cookie)
    now[0] += sessions.IDLE_SECONDS + 1
    assert not known.find(session.path, session.cookie)


def test_only_a_hash_of_a_long_password_is_kept(home):
    assert "phrase" not in (home.path / passwords.FILE).read_text()
    assert passwords.verify(home, "Officer", PASSWORD.replace("é", "e\u0301"))
    with pytest.raises(InputError, match="at least 12"):
        passwords.enrol(home, "Deputy", "short")


def test_a_key_that_does_not_fit_the_certificate_is_named(home):
    one, other = (certificate.self_signed(home, host) for host in ("a.example", "b.example"))
    with pytest.raises(InputError, match="the private key that belongs to it"):
        certificate.adapter(one, other)


def test_localhost_is_served_over_tls_on_the_port_that_is_printed(home):
    command = [*FEDLOGIT, "console", str(home.path), "--host", "localhost", "--tls"]
    trust = ssl.create_default_context(cafile=certificate.self_signed(home, "localhost"))
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
    opener = urllib.request.build_opener(*handlers, urllib.request.HTTPCookieProcessor())
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            root = re.match(r"https://localhost:[1-9]\d*", process.stdout.readline())[0]
            sent = urllib.parse.urlencode(LOGIN).encode()
            with opener.open(urllib.request.Request(f"{root}/", sent, {"Origin": root})) as page:
                assert "Sign out" in page.read().decode()
        finally:
            process.terminate()


def test_a_name_with_two_addresses_has_one_port(home, monkeypatch):
    class ListeningError(Exception):
        pass

    def ready(url):
        raise ListeningError(url)

    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda _, *rest: [each for host in ("::1", "127.0.0.1") for each in resolve(host, *rest)],
    )
    with pytest.raises(ListeningError, match=r"http://localhost:[1-9]\d*/"):
        server.serve(home, "localhost", 0, None, ready)
