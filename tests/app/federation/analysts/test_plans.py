"""A plan through real homes, by the commands that an analyst and an approver type."""

import json

import pytest

import fedlogit
from fedlogit.common.errors import InputError
from fedlogit.worker.disclosure.policy import Policy
from support.analysts import OFFER, ROWS, until
from support.cohorts import FORMULA, distance, pooled
from support.enrolment import run

PLAN = f"""name = "paper"
purpose = "Is x3 harmful?"
[analyses.main]
formula = "{FORMULA}"
evaluate = false
"""
MORE = '[analyses.by_sex]\nlike = "main"\nformula = "y ~ sex"\n'


def states(running, party):
    printed = json.loads(run("status", running.homes[party].path, "--json"))
    return [(each["name"], each["state"]) for each in printed["studies"]]


def approve_everywhere(running):
    for site in running.gates:
        until(lambda site=site: states(running, site) == [("paper", "awaiting approval")])
        run("approve", running.homes[site].path, "paper", "--by", "Officer A")


@pytest.fixture
def file(running, tmp_path):
    for gate in running.gates.values():
        gate.policy = Policy(offer=OFFER, require_approval=True)
    (path := tmp_path / "plan.toml").write_text(PLAN)
    return path


def test_an_analyst_submits_amends_reads_and_closes_a_plan(running, file):
    x, site = running.homes["x"].path, running.homes["s1"].path
    run("submit", x, file)
    assert running.x.result("paper").pending == ["main"]
    approve_everywhere(running)
    first = json.loads(run("result", x, "paper", "--wait", 60, "--json"))
    assert distance(running.x.result("paper.main"), pooled(FORMULA, ROWS)) < 1e-6
    assert "s0: approved by Officer A" in run("status", x, "paper")
    assert "paper" not in run("status", x, "--open")

    file.write_text(PLAN + MORE)
    run("submit", x, file)
    until(lambda: "by_sex: y ~ sex" in run("status", site))
    assert "main:" not in run("status", site)
    with pytest.raises(InputError, match="amended since it was shown"):
        run("approve", site, "paper", "--revision", 1)
    approve_everywhere(running)
    second = running.x.result("paper", wait=60)
    assert second.to_dict()["analyses"]["main"] == first["analyses"]["main"]
    assert "== by_sex (added in amendment 1) ==" in second.summary()
    at_site = json.loads(run("result", site, "paper", "--wait", 60, "--json"))
    assert at_site["analyses"] == second.to_dict()["analyses"]
    assert at_site["exchanges"] == second.exchanges
    assert "sex[T.female]" in run("result", site, "paper.by_sex")

    with pytest.raises(InputError, match="y has no study named paper"):
        running.y.cancel("paper")
    run("cancel", running.homes["coordinator"].path, "paper", "--by", "Dr B", "--reason", "Done")
    until(lambda: states(running, "s1") == [("paper", "closed")])
    assert "cancelled by Dr B at 20" in (told := run("status", x)) and ": Done" in told
    assert running.x.result("paper")["main"].n == ROWS.height


def test_a_rejection_stands_until_the_plan_is_submitted_again(running, file):
    site = running.homes["s0"].path
    running.hub.submit(file)
    until(lambda: all(states(running, each) for each in running.gates))
    running.down.add("s0")
    run("reject", site, "paper", "--reason", "No ethics approval")
    with pytest.raises(InputError, match="it was rejected, and must be submitted again"):
        run("approve", site, "paper")
    running.down.clear()
    assert "No ethics approval" in running.hub.result("paper", wait=60).errors["main"]
    running.hub.submit(file)
    until(lambda: all(running.at_site(each)[0]["revision"] == 2 for each in running.gates))
    approve_everywhere(running)
    assert isinstance(running.hub.result("paper", wait=60)["main"], fedlogit.Result)


def test_a_column_that_is_not_offered_names_the_analysis_and_the_line(running, file):
    file.write_text(PLAN + MORE.replace("y ~ sex", "y ~ sexx"))
    with pytest.raises(InputError, match=r"line 8: analysis `by_sex`: .* does not offer `sexx`"):
        running.x.submit(file)
