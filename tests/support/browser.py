"""Headless Chromium, driven over its debugging pipe."""

import json
import os
import select
import shutil
import subprocess

import pytest

_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Chromium reads commands from descriptor 3 and answers on 4.
_WIRING = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]


class Browser:
    def __init__(self, profile):
        found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
        program = next(filter(None, found), None)
        if program is None or os.name != "posix":
            pytest.skip("needs Chromium on PATH, on Linux or macOS")
        flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        self._process = subprocess.Popen(
            [*_WIRING, program, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self._unread, self._events, self._session = b"", [], {}

    def start(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Page.enable")
        self.call("Network.enable")
        # The page must be harmless in itself, not only behind its Content-Security-Policy.
        self.call("Page.setBypassCSP", enabled=True)
        return self

    def close(self):
        self._process.terminate()
        self._process.communicate(timeout=30)

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 60)[0], "Chromium does not answer"
            more = self._process.stdout.read(2**20)
            assert more, "Chromium has stopped"
            self._unread += more
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def call(self, method, **params):
        request = {"id": 1, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while "id" not in (message := self._receive()):
            self._events.append(message)
        assert "error" not in message, message
        return message["result"]

    def open(self, place):
        """Returns every address that the page asked for, its own included."""
        self._events.clear()
        self.call("Page.navigate", url=place if isinstance(place, str) else place.as_uri())
        return self._loaded()

    def press(self, key, *, leaves=False):
        """Tab or Enter. With `leaves`, wait for the page that it leads to."""
        self._events.clear()
        code = {"key": key, "windowsVirtualKeyCode": {"Tab": 9, "Enter": 13}[key]}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" * (key == "Enter"), **code)
        self.call("Input.dispatchKeyEvent", type="keyUp", **code)
        return self._loaded() if leaves else []

    def _loaded(self):
        while not any(event["method"] == "Page.loadEventFired" for event in self._events):
            self._events.append(self._receive())
        sent = (e["params"] for e in self._events if e["method"] == "Network.requestWillBeSent")
        return [entry["request"]["url"] for entry in sent]

    def resize(self, width, media):
        self.call("Emulation.setEmulatedMedia", media=media)
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"]["value"]

    def each(self, selector, expression="e.textContent.trim()"):
        return self.value(f"[...document.querySelectorAll('{selector}')].map(e => {expression})")
