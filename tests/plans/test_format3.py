"""Policy format 3: nothing runs without a person, and which rules still bind an approved plan."""

import tomllib

import polars as pl
import pytest

import fedlogit
from fedlogit.common.wire.messages import Answer
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.disclosure.policy import FORMAT_3_POLICY_FILE, Policy
from fedlogit.worker.plans.records import site_plans
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from support.cohorts import cohort, dealt, distance, pooled
from support.data import ROOT
from support.plans import awaits, decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

FRAME = cohort(300).with_row_index("pid")
SITES = dealt(FRAME, 3)
SHORT = "y ~ x1"
SHARED = ROOT.parent / "shared"


def model(formula=SHORT, **more):
    return {"formula": formula, "evaluate": False, **more}


def federation(sites=SITES, **rules):
    return UnsealedWorld(sites, policy=Policy(format=3, **rules))


def flagged(*counts):
    """`rare` is 1 for so many of each site's first patients."""
    return {
        site: frame.with_columns(rare=(pl.int_range(pl.len()) < count).cast(int))
        for (site, frame), count in zip(SITES.items(), counts, strict=True)
    }


def test_the_file_shows_the_defaults():
    assert Policy(**tomllib.loads(FORMAT_3_POLICY_FILE)) == Policy(format=3)
    assert Policy(format=3).epsilon_budget == 0
    with pytest.raises(ValueError, match="needs `format = 3`"):
        Policy(format=2, allow_own_figures=False)


def test_a_single_study_waits_at_format_3_and_runs_across_all_formats():
    world = federation()
    world.policies |= {"s1": Policy(format=2), "s2": Policy(format=1)}
    world.submit(SHORT, evaluate=False)
    world.run()
    assert not world.sent(Answer, "s0")
    world.decide("s0", "approve")
    world.run()
    assert distance(world.result(), pooled(SHORT, FRAME)) < 1e-6


@pytest.mark.parametrize("budget", [0, 4])
def test_a_private_study_needs_no_person_only_within_a_budget(budget):
    world = federation(epsilon_budget=budget)
    world.submit(SHORT, epsilon=3, variables={"x1": {"range": [0, 100]}})
    world.run()
    assert bool(world.sent(Answer)) == bool(budget)


def test_no_value_leaves_before_a_small_cell_has_failed_its_analysis():
    world = federation(flagged(1, 1, 0))
    found = run_plan(world, {"rare": model("y ~ x1 + rare"), "main": model()}).analyses
    assert "min_cell" in found["rare"].error and "`rare`" in found["rare"].error
    assert found["main"].result and not awaits(world, "s0")

    def first_total(name):
        """The pooled rows, which open the profile."""
        run = world.record(f"paper.{name}").run
        sent = [each.message for each in world.sent(Answer) if each.message.run == run]
        parts = [each.masked for each in sent if (each.exchange, each.part) == (1, 0)]
        assert len(parts) == 3
        return WIDE.decode_exact(sum(WIDE.load(part[: WIDE.width], 1) for part in parts))

    assert first_total("main") == [300] != first_total("rare")


def test_cells_that_are_small_only_at_each_site_cost_one_exchange():
    sites, analyses = flagged(2, 2, 2), {"main": model("x1 ~ rare", family="gaussian")}
    own = run_plan(federation(sites), analyses)
    free = run_plan(federation(sites, min_cell=0), analyses)
    assert own.exchanges == free.exchanges + 1
    assert own.analyses["main"].result.coefficients == free.analyses["main"].result.coefficients


def test_a_site_with_few_or_no_patients_in_a_subgroup_adds_its_part():
    subgroup = {"main": model(include=["rare == 1"])}
    assert run_plan(federation(flagged(60, 1, 0)), subgroup).analyses["main"].result.n == 61
    tiny = SITES | {"s2": SITES["s2"][:9]}
    assert "min_rows" in run_plan(federation(tiny), {"main": model()}).analyses["main"].error


def test_a_row_that_dominates_a_sum_fails_the_analysis_by_name():
    sites = SITES | {"s0": SITES["s0"].with_columns(SITES["s0"]["x1"].scatter(0, 1e6))}
    error = run_plan(federation(sites), {"main": model()}).analyses["main"].error
    assert "leverage" in error and "`x1`" in error


@pytest.mark.parametrize(
    "analysis",
    [
        model(include=["rare == 1"]),
        model("y ~ x1 + rare"),
        model(sites=["s0"]),
        model(cross_validate="sites"),
        model(describe=True, by="site"),
        model(describe=True, by="rare"),
    ],
    ids=[
        "one site's subgroup",
        "one site's arm",
        "one site",
        "each site left out",
        "by site",
        "by one site's group",
    ],
)
def test_own_figures_need_a_separate_consent_that_a_policy_can_forbid(analysis):
    def error(consent, **rules):
        world = federation(flagged(60, 0, 0), **rules)
        submit_plan(world, {"main": analysis})
        world.run()
        decide_plan(world, sites=analysis.get("sites"), own_figures=consent)
        world.run()
        assert site_plans(world.stores["s0"])[0].decisions[0].own_figures == consent
        return outcome_of(world).analyses["main"].error

    assert "own figures" in error(False)
    assert error(True) is None
    assert "own" in error(True, allow_own_figures=False)


def test_the_approver_is_told_of_own_figures_and_of_being_left_out():
    sites = {site: frame.with_columns(centre=pl.lit(site)) for site, frame in SITES.items()}
    world = federation(sites)
    centres = model("y ~ centre", variables={"centre": {"levels": list(sites)}})
    submit_plan(world, {"main": model(), "centres": centres, "less": model(sites=["s1", "s2"])})
    world.run()
    (known,) = site_plans(world.stores["s0"])
    assert list(known.own_figures) == ["centres"] and known.left_out_of == ["less"]


def test_subgroups_and_contrasts_are_covered_by_the_approval():
    halves = f"I(x1 > {FRAME['x1'].median():.1f})"
    analysis = model(treatment="rare", subgroups=[halves], contrasts=["2 * x1"])
    sites = flagged(50, 50, 50)
    found = run_plan(federation(sites), {"main": analysis}).analyses["main"].result
    alone = fedlogit.fit(sites=sites, **analysis)
    assert found.subgroups[0].interaction_p == pytest.approx(alone.subgroups[0].interaction_p)
    assert found.contrasts[0].estimate == pytest.approx(2 * alone.params["x1"])


def test_the_id_column_can_only_be_a_cluster():
    world = federation()
    world.data["s0"] = open_source(SITES["s0"], DataSettings(id="pid"))
    analyses = {"term": model("y ~ pid"), "cut": model(include=["pid != 3"])}
    found = run_plan(world, analyses | {"cluster": model(cluster="pid")}).analyses
    assert all("`pid` identifies" in found[name].error for name in analyses)
    assert found["cluster"].result


def test_a_live_model_is_guarded_and_held_against_the_frozen_rows():
    world = federation()
    found = run_plan(world, {"main": model(), "live": model(method="explorer")}).analyses
    assert found["live"].result.n == 300 and world.record("paper.live").guarded
    world.data["s0"].append(cohort(2, seed=9).with_row_index("pid", 900))
    world.now += 60
    world.run()
    assert outcome_of(world).analyses["live"].result.n == 300


@pytest.mark.skipif(not (SHARED / "opt-plan.toml").exists(), reason="needs the shared files")
@pytest.mark.long
def test_the_trial_paper_gives_the_numbers_of_one_machine_with_no_policy():
    given = SHARED / "opt-plan.toml", SHARED / "data" / "opt.csv"
    free, held = (
        fedlogit.run(*given, site_column="clinic", policy=policy).to_dict()
        for policy in (None, {"format": 3})
    )

    def check(ours, theirs):
        """A hidden cell is None."""
        if isinstance(ours, dict):
            for key in ours.keys() - {"exchanges", "below", "hidden_below", "hidden", "plan"}:
                check(ours[key], theirs[key])
        elif isinstance(ours, list):
            for pair in zip(ours, theirs, strict=True):
                check(*pair)
        elif isinstance(ours, int | float):
            assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-12)

    assert not [name for name, own in held["analyses"].items() if "error" in own]
    assert held["analyses"]["imputed"]["n"] == 814 and held["exchanges"] <= 18
    check(held["analyses"], free["analyses"])


def test_the_approver_is_warned_of_rows_and_sites_near_an_earlier_study():
    world = federation(flagged(2, 0, 0))
    world.submit(SHORT, evaluate=False, include=["x1 > 0"])
    world.run()
    for site in SITES:
        world.decide(site, "approve")
    world.run()
    assert distance(world.result(), pooled(SHORT, FRAME)) < 1e-6
    near = {"rows": model(include=["rare == 0"]), "sites": model(sites=["s0", "s1"])}
    submit_plan(world, near | {"same": model(), "far": model(include=["x3 == 0"])})
    world.run()
    rows, sites = site_plans(world.stores["s0"])[0].near_earlier
    assert "`rows` differ by only 2 records" in rows and "s2 alone" in sites


def test_a_single_study_among_format_3_sites_has_its_counts_checked_first():
    def run(*counts):
        world = federation(flagged(*counts))
        world.run()
        world.submit("y ~ x1 + rare", evaluate=False)
        world.run()
        for site in SITES:
            world.decide(site, "approve")
        world.run()
        assert world.sent(Answer)[0].message.counts
        return world

    assert "min_cell" in run(1, 1, 0).record().error
    assert run(20, 2, 20).result().n == 300
