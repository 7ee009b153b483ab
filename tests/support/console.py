"""The console, on the stores of a simulated federation."""

import base64
import os
import threading
from contextlib import contextmanager, nullcontext
from itertools import product
from pathlib import Path

from werkzeug.serving import make_server

from fedlogit.console.server import application
from fedlogit.federation.home import Home
from fedlogit.federation.operating import erasing, plans, site_plans, status, studies
from fedlogit.worker.disclosure.policy import Policy
from support.aimed import PATIENTS
from support.cohorts import dealt
from support.enrolment import run
from support.simulation import World

RATIO = "died ~ I(sbp / age) + male"
SITES = dict(zip(("north", "river", "city"), dealt(PATIENTS, 3).values(), strict=True))


class Federation(World):
    """Its parties' stores stand in for those of the homes."""

    def __init__(self, folder, monkeypatch, policy_format=2):
        super().__init__(SITES, policy=Policy(format=policy_format))
        run("init", folder, "--sites", ",".join(SITES), "--broker", "amqp://127.0.0.1:1")
        run("policy", "upgrade", folder / "north", "--format", policy_format)
        self.folder = folder
        SITES["north"].write_csv(folder / "north.csv")
        stores = product((studies, site_plans, plans), ("store_of", "view_of"))
        for module, name in *stores, (status, "view_of"), (erasing, "store_of"):
            monkeypatch.setattr(module, name, lambda home: nullcontext(self.stores[home.name]))

    def ask(self, name, formula=RATIO, **fields):
        self.submit(formula, name=name, **fields)
        self.run()
        return f"/key/study/{self.record(name).run}"

    def app(self, party, hosts):
        return application(Home.open(self.folder / party), "key", hosts, self.folder / "north.csv")

    def client(self, party="north"):
        return self.app(party, {"localhost"}).test_client()

    @contextmanager
    def served(self, party):
        hosts = set()
        server = make_server("127.0.0.1", 0, self.app(party, hosts), threaded=True)
        hosts.add(f"127.0.0.1:{server.port}")
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"http://127.0.0.1:{server.port}"
        finally:
            server.shutdown()
            server.server_close()

    def decisions(self):
        log = self.stores["north"].audit_log()
        return [(e["study"], e["event"], e.get("reason")) for e in log if "concerns" in e]


def look(browser, url, name):
    """On a telephone nothing spills over the edge. FEDLOGIT_SCREENSHOTS names a folder to fill."""
    assert set(browser.open(url)) <= {url, "data:,"}
    for width in 360, 900:
        browser.resize(width, "screen")
        assert browser.value("document.documentElement.scrollWidth <= innerWidth"), name
        if folder := os.environ.get("FEDLOGIT_SCREENSHOTS"):
            shot = browser.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]
            Path(folder, f"{name}-{width}.png").write_bytes(base64.b64decode(shot))
    return browser.value("document.body.textContent")


def fill(browser, **fields):
    for name, text in fields.items():
        browser.value(f"document.querySelector('[name={name}]').focus() ?? true")
        browser.call("Input.insertText", text=text)


def press(browser, label):
    """Press the button or follow the link, and return the text of the page that comes."""
    found = f"[...document.querySelectorAll('button, a')].find(e => e.innerText == '{label}')"
    browser.value(f"{found}.focus() ?? true")
    browser.press("Enter", leaves=True)
    return browser.value("document.body.innerText")
