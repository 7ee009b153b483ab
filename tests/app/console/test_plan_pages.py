"""A privacy officer decides on a plan in the console."""

import html
import re

import polars as pl
import pytest
from typer.testing import CliRunner

from fedlogit.cli import build
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Answer
from fedlogit.console import analyses, wording
from fedlogit.federation.home import Home
from fedlogit.federation.operating import audit_log, status
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans.records import site_plans
from support.aimed import patients
from support.console import SITES, fill, look, press
from support.enrolment import run
from support.plans import decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

MAIN = {"main": {"formula": "died ~ age + male"}}
MARKUP = "<img src=x onerror=document.title=1><b>"


def known(world):
    return site_plans(world.stores["north"])[-1]


def proposed(world, plan, **heading):
    submit_plan(world, plan, **heading)
    world.run()
    return f"/key/plan/{known(world).run}"


def text_of(world, path):
    page = world.client().get(path)
    assert page.status_code == 200, page.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.text.split("<main>")[1])).split())


def form(world, path, decision, **fields):
    hidden = re.findall(r'type="hidden" name="(\w+)" value="(\w+)"', world.client().get(path).text)
    return dict(hidden) | {"decision": decision, "by": "officer"} | fields


def test_a_plan_is_approved_amended_read_and_taken_back_in_a_browser(planning, browser):
    first = MAIN | {"table": {"formula": "died ~ age + sbp", "describe": True}}
    heading = {"purpose": f"Who dies? {MARKUP}", "variations": True, "expires": "2031-05-04"}
    path = proposed(planning, first, **heading)
    with planning.served("north") as address:
        assert MARKUP in look(browser, f"{address}/key/", "plans")
        text = look(browser, address + path, "plan")
        assert not browser.each("img, b, script") and "2031-05-04" in text
        assert "Estimate how the chance of died depends on age and male." in text
        assert "no particular risk" in text and "may add further models" in text
        fill(browser, by="officer", reason="committee 12")
        assert "Approved by officer" in press(browser, "Approve")
        decide_plan(planning, sites=["river", "city"])
        planning.run()
        assert "has finished" in look(browser, address + path, "finished")
        assert "Intercept" in press(browser, "Result of main")
        look(browser, browser.value("location.href"), "result")
        assert "A model for died" in planning.client().get(f"{path}/result/main/report").text

        more = {
            "short": {"like": "main", "formula": "died ~ age"},
            "aimed": {"formula": "died ~ I(sbp / age)", "include": ["pid != 1003"]},
            "lost": {"formula": "died ~ weight"},
        }
        proposed(planning, first | more, **heading)
        assert "an amendment waits" in look(browser, f"{address}/key/", "plans")
        look(browser, address + path, "amendment")
        text = browser.value("document.body.innerText")
        assert "2 new or changed analyses" in text and "Tabulate" not in text
        assert text.index("pid looks like a record number") < text.index("Who asks")
        assert "died depends on sbp / age, among patients with pid != 1003." in text
        assert "is not plain" in text and "write one column" not in text
        fill(browser, by="officer")
        browser.value("document.querySelector('[name=faults]').click() ?? true")
        press(browser, "Reject")
        planning.run()
        told = outcome_of(planning).sites["north"]
        assert (told.by, told.reason) == ("officer", "no such column in `weight` (in lost)")

        assert "earlier approval still holds" in look(browser, address + path, "rejected")
        fill(browser, by="officer")
        press(browser, "Take back the approval")
        planning.run()
        assert "approval was taken back" in look(browser, address + path, "withdrawn")
        assert "by officer; reason: committee 12" in press(browser, "This plan in the audit log")
        look(browser, browser.value("location.href"), "plan-audit")
    assert known(planning).approved is None


def test_a_decision_needs_a_name_and_binds_to_what_was_shown(planning):
    path, client = proposed(planning, MAIN), planning.client()
    stale = form(planning, path, "approve")
    assert client.post(path, data=stale | {"by": " "}).status_code == 400
    proposed(planning, MAIN | {"more": {"formula": "died ~ sbp"}})
    assert "has been amended" in client.post(path, data=stale).text
    stale = form(planning, path, "approve")
    data = planning.data["north"]
    data.replace(data.frame.with_columns(sbp=pl.col("pid")))
    planning.now += 60
    planning.run()
    assert "since it was shown" in client.post(path, data=stale).text
    planning.run()
    assert not known(planning).decisions and not planning.sent(Answer)


def test_status_shows_the_risks_and_reject_can_pass_the_faults_on(planning):
    proposed(planning, {"aimed": {"formula": "died ~ pid"}, "lost": {"formula": "died ~ kg"}})
    home = planning.folder / "north"
    text = status.describe(status.status(Home.open(home)))
    assert "risk in aimed: `pid` looks like a record number" in text and "fault in lost" in text
    run("reject", home, "paper", "--faults", "--reason", "no")
    planning.run()
    assert outcome_of(planning).sites["north"].reason == "no [no such column in `kg` (in lost)]"


def test_approving_a_plan_with_a_fault_warns_that_it_will_fail(planning):
    proposed(planning, {"lost": {"formula": "died ~ kg"}})
    done = CliRunner().invoke(build(), ["approve", str(planning.folder / "north"), "paper"])
    assert done.exit_code == 0 and "with a fault will fail" in done.stderr


def test_a_study_is_compared_with_plans_and_with_what_was_asked_after_it(planning):
    path = planning.ask("waiting", "died ~ age + male + sbp")
    assert "answered none" in text_of(planning, path)
    run_plan(planning, MAIN)
    assert "most like paper.main" in text_of(planning, path)
    other = proposed(planning, {"again": {"formula": "died ~ age"}}, name="second")
    assert "most like paper.main" in text_of(planning, other)


def test_the_log_of_one_plan_has_its_analyses_and_nothing_else(planning):
    run_plan(planning, MAIN)
    planning.ask("paper.other")
    log = planning.stores["north"].audit_log()
    own = audit_log.narrowed(log, "paper")
    assert {entry["study"] for entry in own} == {"paper", "paper.main"}
    lines = run("audit", planning.folder / "north", "paper").splitlines()
    assert len(lines) == len(own) == len(log) - 1
    assert not [line for line in lines if re.search(r"\w=", line)]
    assert any("masked; in a total of 3 sites" in line for line in lines)


def test_a_study_that_is_over_shows_its_outcome_and_stays_listed(federation):
    path = federation.ask("ratio")
    text = text_of(federation, path)
    assert "shows their values" in text and "write one column" not in text
    federation.client().post(path, data=form(federation, path, "reject", reason="too odd"))
    federation.run()
    text = text_of(federation, path)
    assert "Rejected by officer" in text and "too odd" in text and "sent no sums" in text
    assert "Finished or ended Name Asked by State What for ratio" in text_of(federation, "/key/")


def test_a_live_study_shows_held_rows_and_faults_and_can_be_left(federation):
    path = federation.ask("live", "died ~ age", method="explorer")
    data = federation.data["north"]
    data.append(patients(2, seed=3, first=3000))
    federation.run()
    assert "holding back changed rows (2 new)" in text_of(federation, path)
    data.replace(data.frame.drop("age"))
    federation.run()
    assert "cannot be taken in" in text_of(federation, path)
    assert "needs attention" in text_of(federation, "/key/")
    federation.client().post(path, data=form(federation, path, "withdraw"))
    federation.run()
    assert federation.decisions() == [("live", "withdrawn", None)]


def test_with_imputation_patients_who_lack_a_predictor_are_used():
    assert list(analyses.patients(Study(formula="y ~ a + b", impute=5))) == [
        "Every patient in this site's data who has a value of y.",
        "Patients who lack a or b are used too, with that value filled in.",
    ]


def test_a_key_that_has_no_words_yet_is_spelled_out():
    class Later(Study):
        novelty: int = 0

    assert analyses.sentence(Later(formula="y ~ a", novelty=3)).endswith("a, with novelty: 3.")


@pytest.mark.parametrize(
    ("policy", "start", "plain_study_runs"),
    [
        ({"format": 1}, "Every plan and study", True),
        ({"format": 1, "require_approval": True}, "Nothing runs", False),
        ({"format": 2}, "Up to 100 single studies", True),
        ({"format": 2, "require_approval": True}, "Nothing runs", False),
        ({"format": 2, "max_unattended": 0}, "Nothing runs", False),
        ({"format": 2, "require_privacy": True}, "Only single studies with noise", False),
        ({"format": 3}, "Nothing runs", False),
        ({"format": 3, "epsilon_budget": 2}, "Only single studies with noise", False),
    ],
)
def test_the_policy_page_says_truly_what_runs_unattended(policy, start, plain_study_runs):
    assert wording.unattended(Policy(**policy)).startswith(start)
    world = UnsealedWorld(SITES, policy=Policy(**policy))
    world.submit("died ~ age", evaluate=False)
    world.run()
    assert (world.record("study").state == "finished") == plain_study_runs
    assert all(text.endswith(".") for _, text in wording.rules(Policy(**policy)))


def test_own_figures_need_a_box_of_their_own(planning):
    plan = MAIN | {"by_site": {"formula": "died ~ age", "cross_validate": "sites"}}
    for name, ticked in ("without", {}), ("with", {"own_figures": "on"}):
        path = proposed(planning, plan, name=name)
        assert "needs your separate consent below. In analysis by_site" in text_of(planning, path)
        assert " checked>" not in planning.client().get(path).text
        planning.client().post(path, data=form(planning, path, "approve", **ticked))
        planning.run()
        assert ("by_site" in known(planning).consented) == bool(ticked)
        assert ("with consent to the site's own" in text_of(planning, path)) == bool(ticked)
        planning.now += 1


def test_rows_are_erased_and_a_refresh_says_how_they_changed(planning):
    run_plan(planning, MAIN)
    data, path = planning.data["north"], f"/key/plan/{known(planning).run}"
    data.replace(data.frame[1:].with_columns(kg=pl.col("sbp") / 2))
    more = MAIN | {"older": {"formula": "died ~ age"}, "heavy": {"formula": "died ~ kg"}}
    text = text_of(planning, proposed(planning, more))
    assert "200 patients here" in text and "kg cannot be joined to the frozen rows" in text
    text = text_of(planning, proposed(planning, more, refresh=True))
    assert "0 came and 1 left" in text and "differ by only 1 record" in text
    assert planning.client().post(f"{path}/erase", data={"by": "officer"}).status_code == 400
    with Home.open(planning.folder / "north").lock():  # as a running worker holds it
        planning.client().post(f"{path}/erase", data={"by": "officer", "sure": "on"})
    assert "will be erased" in text_of(planning, path)
    planning.run()
    assert "rows was erased" in text_of(planning, path)
    assert not list(planning.stores["north"].keys(f"run/{known(planning).run}/frozen/"))


def test_a_single_study_is_checked_on_receipt_too_and_the_analyst_is_not_told(planning):
    path = planning.ask("aimed", "died ~ age", include=["pid != 1003"])
    assert "leaves out only 1 patient" in text_of(planning, path)
    assert "risk: `pid` looks like" in run("status", planning.folder / "north")
    assert "record number" not in repr(planning.wire)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"formula": "Surv(days, status == 2) ~ age + strata(site)"},
            "the time until status == 2 (timed by days) depends on age, with a baseline for each",
        ),
        ({"formula": "y ~ a + (1 | ward)"}, "chance differences between the groups of ward."),
        ({"formula": "y ~ a", "family": "ordinal"}, "the chance of a higher y depends on a."),
        ({"formula": "y ~ rcs(a, 3) + I(b > 2)"}, "on a and b > 2, with curves in place of"),
    ],
)
def test_an_analysis_is_one_sentence(keys, expected):
    assert expected in analyses.sentence(Study(**keys))
