"""The analyses of a trial's paper, from an analyst's home over RabbitMQ, in one night."""

import json
import subprocess

import pytest

import fedlogit
from support.cohorts import by, distance
from support.data import FEDLOGIT, shared, shared_file
from support.enrolment import run
from support.processes import Parties, eventually

pytestmark = pytest.mark.broker


def test_one_approval_at_each_site_and_one_shared_window_give_the_paper(tmp_path, broker_url):
    frame, plan = shared("opt"), shared_file("opt").parent.parent / "opt-plan.toml"
    sites = by(frame, "clinic")
    names = "--sites", ",".join(sites), "--analysts", "ana"
    run("init", tmp_path, *names, "--broker", broker_url, "--policy-format", 3)
    with Parties(tmp_path, sites) as parties:
        parties.start("coordinator")
        eventually(lambda: parties.status()["connected"])
        run("submit", tmp_path / "ana", plan)
        for site in sites:
            parties.visit(site)
            assert not parties.releases(site)
            run("approve", tmp_path / site, "opt", "--by", "Officer")
        workers = [
            subprocess.Popen([*FEDLOGIT, *parties.arguments(site), "--once", "--stay", "300"])
            for site in sites
        ]
        alone = fedlogit.run(plan, sites)
        assert [worker.wait(300) for worker in workers] == [0] * 4
        paper = fedlogit.connect(tmp_path / "ana").result("opt")
        at_site = json.loads(run("result", tmp_path / "KY", "opt", "--json"))
        decisions = [parties.status(site)["studies"][0]["decisions"] for site in sites]

    assert len(paper) == 26 and paper.exchanges <= 18 and list(map(len, decisions)) == [1] * 4
    assert at_site["analyses"] == paper.to_dict()["analyses"]
    assert paper["imputed"].n == 814
    for name, found in paper.items():
        assert found.n == alone[name].n, name
        if isinstance(found, fedlogit.Result):
            assert distance(found, alone[name]) < 1e-6, name
    assert paper["baseline"].variables[0].mean == pytest.approx(frame["age"].mean())
