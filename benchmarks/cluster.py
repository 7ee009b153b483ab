"""A fit by real processes on three RabbitMQ nodes, one of which is killed part-way."""

import tempfile
import time
from pathlib import Path

from support.broker import Node
from support.cohorts import dealt, distance, pooled
from support.processes import Parties, eventually

from rig import Figures, agree, cohort, formula


def measure() -> Figures:
    """The first node dies: every party is connected to it, and it leads every queue."""
    frame, model = cohort(100_000, 20), formula(20)
    with tempfile.TemporaryDirectory() as folder, Node() as first:
        first.start()
        with Node(peer=first) as second, Node(peer=first) as third:
            urls = ",".join([first.url, second.start().url, third.start().url])
            with Parties(Path(folder), dealt(frame, 4), urls) as parties:
                parties.start()
                parties.await_connected()
                first.settle()
                start = time.perf_counter()
                parties.submit("calm", formula=model)
                calm = parties.result("calm")
                calm_seconds, before = time.perf_counter() - start, parties.releases("s0")

                start = time.perf_counter()
                parties.submit("disturbed", formula=model)
                eventually(lambda: parties.releases("s0") >= before + 2)
                assert parties.study("disturbed")["state"] == "running"
                first.kill()
                disturbed = parties.result("disturbed")
                seconds = time.perf_counter() - start
                assert "lost the connection" in parties.log("coordinator")
    assert disturbed.coefficients == calm.coefficients
    return {
        "seconds, undisturbed": calm_seconds,
        "seconds, with a node killed": seconds,
        "SEs from statsmodels": agree("the fit", distance(disturbed, pooled(model, frame)), 1e-8),
    }
