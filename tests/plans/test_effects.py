"""Treatment effects among masked sites under policy format 3, and what is made of the results."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import fedlogit
from fedlogit.cli import build
from fedlogit.common.errors import PolicyError
from fedlogit.common.queries.view import Weighting
from fedlogit.common.studies.study import Study
from fedlogit.console.analyses import sentence, what_leaves
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.effects.weights import checked_weights
from fedlogit.worker.plans.records import site_plans
from support.confounded import by_site, confounded
from support.direct import run_directly, site_of
from support.plans import decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

DATA = confounded()
BINARY = {"formula": "binomial ~ age + frail", "effect": True, "treatment": "arm"}
TIMED = BINARY | {"formula": "Surv(days, died) ~ age + frail", "times": [100]}


def frames(data=DATA, key="centre"):
    parts = (pl.DataFrame(each).fill_nan(None) for each in by_site(data, key))
    return {f"s{i}": frame for i, frame in enumerate(parts)}


def federation(data=DATA, key="centre"):
    return UnsealedWorld(frames(data, key), policy=Policy(format=3))


def test_a_plan_gives_the_pooled_effects_in_few_exchanges():
    both = {"estimator": "doubly-robust", "site_effects": "fixed", "cluster": "ward"}
    stratified = TIMED | {"formula": TIMED["formula"] + " + strata(site)"}
    analyses = {"plain": BINARY, "both": BINARY | both, "timed": TIMED, "stratified": stratified}
    outcome = run_plan(federation(), analyses)
    for name, keys in analyses.items():
        found = outcome.analyses[name].result
        assert found, outcome.analyses[name].error
        plain = run_directly(Study(**keys), *by_site(DATA)).effect
        ours, theirs = (e.difference or e.hazard_ratio for e in (found.effect, plain))
        # Only one baseline depends on the grid, which `min_cell` makes coarser.
        assert dict(ours) == pytest.approx(dict(theirs), abs=0.01 if name == "timed" else 1e-7)
        assert found.exchanges <= (16 if plain.hazard_ratio else 10)
        counts = [n for group in found.effect.overlap for n in (group.control, group.treated)]
        assert sum(counts) == 600 and not any(0 < n < Policy(format=3).min_cell for n in counts)


def test_an_external_control_needs_each_sites_consent():
    def outcome(consent):
        world = federation(key="arm")
        submit_plan(world, {"main": TIMED})
        world.run()
        assert "`0` in `arm`" in site_plans(world.stores["s0"])[0].own_figures["main"][0]
        decide_plan(world, own_figures=consent)
        world.run()
        return outcome_of(world).analyses["main"]

    assert "own figures" in outcome(False).error
    found = outcome(True).result
    assert np.log(found.effect.hazard_ratio.estimate) == pytest.approx(-0.4765, abs=0.02)
    assert found.exchanges <= 16


def test_one_extreme_weight_is_refused_until_it_is_truncated():
    noise = np.random.default_rng(3).logistic(size=600)
    data = DATA | {"arm": 1.0 * (2.5 * DATA["age"] + noise > 0)}
    data["arm"][DATA["age"].argmin()] = 1
    analyses = {"whole": BINARY, "cut": BINARY | {"truncate": 20}}
    found = run_plan(federation(data), analyses).analyses
    assert "20% of an arm's weight" in found["whole"].error
    assert found["cut"].result.effect.truncate == 20


def test_a_site_takes_one_set_of_weights():
    site = site_of(Study(**BINARY), DATA)
    checked_weights(site, Weighting(control=0, beta=(0, 0.5, 0)))
    with pytest.raises(PolicyError, match="one set of weights"):
        checked_weights(site, Weighting(control=0, beta=(0, 0.51, 0)))


def test_format_2_refuses_it_by_name():
    with pytest.raises(fedlogit.FedlogitError, match="treatment effects"):
        fedlogit.effect(BINARY["formula"], frames(), treatment="arm", policy={"format": 2})


@pytest.mark.parametrize("keys", [BINARY | {"estimator": "doubly-robust"}, TIMED])
def test_imputation_keeps_the_rows_that_lack_a_confounder_but_not_the_treatment(keys):
    gaps = np.random.default_rng(4).random(600) < 0.2
    data = DATA | {"age": np.where(gaps, np.nan, DATA["age"])}
    data["arm"] = np.where(np.arange(600) < 9, np.nan, DATA["arm"])
    analysis = run_plan(federation(data), {"main": keys | {"impute": 2}}).analyses["main"]
    assert analysis.result, analysis.error
    whole = run_directly(Study(**keys), *by_site(DATA)).effect
    ours, theirs = (e.difference or e.hazard_ratio for e in (analysis.result.effect, whole))
    assert analysis.result.n == 591 and list(analysis.result.imputation.missing) == ["age"]
    assert ours.estimate == pytest.approx(theirs.estimate, abs=theirs.std_error / 2)
    assert 0.95 < ours.std_error / theirs.std_error < 1.3


def test_the_command_saves_what_every_report_is_made_from(tmp_path):
    pl.DataFrame(DATA).write_csv(data := tmp_path / "rows.csv")
    words = ["effect", data, "--site-column", "centre", "--formula", BINARY["formula"]]
    words += ["--treatment", "arm", "--json", "--save", tmp_path / "effect.json"]
    done = CliRunner().invoke(build(), list(map(str, words)))
    printed = json.loads(done.stdout)
    assert [row["term"] for row in printed["balance"]] == ["age", "frail"]
    assert printed["effect"]["ratio"]["conf_high"] < 1
    words = ["report", tmp_path / "effect.json", "--output", tmp_path / "effect.html"]
    assert CliRunner().invoke(build(), list(map(str, words))).exit_code == 0
    page = (tmp_path / "effect.html").read_text("utf-8")
    for said in "no confounder is left out", "stacked estimating", "Absolute standardised":
        assert said in page


def test_a_rehearsal_runs_effects_and_sets_them_side_by_side():
    analyses = {"main": BINARY, "treated": {"like": "main", "estimand": "att"}, "timed": TIMED}
    found = fedlogit.run({"name": "a", "purpose": "A test", "analyses": analyses}, simulate=True)
    assert not found.errors
    assert "side by side" in found.summary()


def test_the_approver_reads_it_in_words():
    study = Study(**BINARY, estimand="att", truncate=10)
    assert sentence(study) == (
        "Estimate the effect of arm on binomial, allowing for age and frail, by weighting patients "
        "so that the two arms are alike, for patients like the treated, with no weight above 10."
    )
    assert "No patient's chance or weight leaves" in " ".join(what_leaves([study], ["a", "b"]))
