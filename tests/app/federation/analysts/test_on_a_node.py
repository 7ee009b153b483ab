"""Analysts on a node of their own with mutual TLS, with the parties as processes."""

import subprocess
from contextlib import ExitStack, closing

import pytest

import fedlogit
from fedlogit.common.errors import BrokerError, InputError
from fedlogit.common.transport.amqp import Link
from fedlogit.common.transport.base import Parcel
from fedlogit.common.transport.topology import Topology
from fedlogit.federation.operating import studies
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.data import FEDLOGIT
from support.enrolment import fingerprint_of, run, running_federation

pytestmark = pytest.mark.broker


@pytest.mark.long
def test_an_analyst_gets_its_own_result_until_it_is_revoked(tmp_path):
    rows = cohort(400)
    with running_federation(tmp_path, ["s0", "s1"]) as federation, ExitStack() as stack:
        for name in "xy":
            run("federation", "request", tmp_path / name, "--name", name, "--analyst")
            request, mark = federation.home(name).request_path, fingerprint_of(tmp_path / name)
            run("federation", "admit", federation.hub, request, "--fingerprint", mark, "--analyst")
        federation.distribute()
        commands = [["coordinator", federation.hub]]
        for (site, frame), analyst in zip(dealt(rows, 2).items(), "xy", strict=True):
            federation.pin(analyst)
            frame.write_csv(tmp_path / f"{site}.csv")
            commands.append(["worker", tmp_path / site, "--data", tmp_path / f"{site}.csv"])
        for command in commands:
            stack.callback(stack.enter_context(subprocess.Popen([*FEDLOGIT, *command])).kill)

        x, y = (fedlogit.connect(tmp_path / name) for name in "xy")
        x.fit(FORMULA, name="model1", wait=180)
        found = studies.result(federation.home("x"), "model1", None)
        assert distance(found, pooled(FORMULA, rows)) < 1e-6

        with pytest.raises(InputError, match="y has no study named model1"):
            y.result("model1")
        other = federation.home("y")
        queue = Topology(other.roster().federation).queue("x")
        link = stack.enter_context(closing(Link.open(other.broker(), "test")))
        with pytest.raises(BrokerError, match="ACCESS_REFUSED"):
            link.consume(queue, 1, print)
        with closing(other.transport()) as transport:
            transport.connect()
            assert transport.send([Parcel("s0", b""), Parcel("x", b"")]) == [False, False]

        federation.revoke("x")
        with pytest.raises(BrokerError, match="refused the login"):
            x.result("model1")
