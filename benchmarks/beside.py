"""The release and the checkout side by side, each in a process of its own."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from support.upgrades import installed_release, python_of

from rig import agree

RELEASE = "0.2.0"

_HERE = Path(__file__).resolve().parent


class Version(ExitStack):
    """Calling it runs a method of `contestant.Contestant`."""

    def __init__(self, *, release: bool) -> None:
        super().__init__()
        ours = [sys.executable, "-P"], dict(os.environ)
        self.python, self.environment = python_of(installed_release(RELEASE)) if release else ours
        path = filter(None, [self.environment.get("PYTHONPATH"), str(_HERE)])
        self._process = self.enter_context(
            subprocess.Popen(
                [*self.python, _HERE / "contestant.py"],
                env=self.environment | {"PYTHONPATH": os.pathsep.join(path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )

    def __call__(self, method: str, *arguments: object) -> Any:
        print(json.dumps([method, arguments], default=str), file=self._process.stdin, flush=True)
        if not (reply := self._process.stdout.readline()):
            raise RuntimeError(f"{method} failed; its traceback is above")
        return json.loads(reply)


def same_fit(ours: dict[str, Any], released: dict[str, Any]) -> float:
    """The largest difference of an estimate or a standard error, in standard errors."""
    table, reference = np.array(ours["table"]), np.array(released["table"])
    return agree("the fit", (np.abs(table - reference) / reference[:, 1:]).max(), 1e-8)
