"""An R function in a process that stays up, so that it can take turns with ours."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from fedlogit.common.base.schema import Floats

_SERVE = r"""
requests <- file("stdin", "r")
while (length(seed <- readLines(requests, 1))) {
  set.seed(as.integer(seed))
  taken <- system.time(found <- run())
  cat(taken[["elapsed"]], taken[1] + taken[2], found, "\n")
  flush(stdout())
}
"""


@contextmanager
def r_rival(script: str, *arguments: object) -> Iterator[Callable[[int], Floats]]:
    """`script` defines `run()`. A call takes a seed, and returns the wall and CPU seconds by R's
    own clock, followed by the numbers that `run()` gave."""
    command = ["Rscript", "-e", script + _SERVE, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:

        def call(seed: int) -> Floats:
            print(seed, file=r.stdin, flush=True)
            if not (reply := r.stdout.readline()):
                raise RuntimeError("R failed; its message is above")
            return np.array(reply.split(), float)

        yield call
