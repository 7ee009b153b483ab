"""A guarded EXPLORER study opens with counts, and is held against the sites' other studies."""

import polars as pl
import pytest

from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.messages import Bulletin, Upload
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer import model_history
from fedlogit.worker.explorer.held import source_fault
from support.aimed import PATIENTS, TARGET, Trial, patients
from support.cohorts import cohort, dealt
from support.explorer import assert_rows, held, live, record_batches
from support.simulation import World

MODEL = "died ~ age + sbp"
SBP = 3 + 4 * 2
NEWER = patients(120, seed=1, first=2000)
pytestmark = pytest.mark.usefixtures("few_rounds")


class Federation(Trial):
    def __init__(self, monkeypatch, policy_format, *arguments, **policy):
        super().__init__(monkeypatch, policy_format, *arguments, **policy)
        self.batches = record_batches(monkeypatch)

    def explore(self, formula=MODEL, **fields):
        """The profile in each batch that the coordinator opens."""
        start = len(self.batches)
        self.ask(formula, method="explorer", **fields)
        return self.batches[start:]

    def lose_after_the_profile(self, site):
        self.submit(MODEL, method="explorer")
        while not self.batches:
            for name in self.stores:
                self.step(name)
        self.leave(site)
        self.run()

    def glore(self, formula=MODEL, **fields):
        """The sum of `sbp`, or None if none was opened."""
        sums = self.sums(formula, **fields)
        return None if sums is None else sums[2]

    def model_sum(self, name):
        """Of `sbp` over a live model's rows, from the coordinator's own total."""
        run = self.party("coordinator").logic._runs[self.record(name).run]
        total = Contribution.load(run._model.now.total, run._model.sizes)
        return float(WIDE.decode_exact(total.profile)[SBP])


def real(batches):
    return [each for each in batches if abs(each[0]) < 1e9]


@pytest.mark.parametrize("format_", [1, 2])
def test_a_refused_study_gives_no_sums(monkeypatch, format_):
    dosed = PATIENTS.with_columns(dose=7.25 * (pl.col("pid") == TARGET))
    world = Federation(monkeypatch, format_, dosed)
    batches = real(world.explore("died ~ age + dose"))
    assert "min_cell" in world.told and "s1" not in world.told
    assert [each[SBP] for each in batches] == ([7.25] if format_ == 1 else [])


def test_a_study_that_is_not_plain_waits_before_any_upload(monkeypatch):
    world = Federation(monkeypatch, 2)
    world.explore("died ~ I(age * age / sbp)")
    assert "waiting for approval" in world.told
    assert not world.sent(Upload)
    world.approve()
    assert world.latest.state == "settled"


def test_an_extreme_patient_stops_the_factors_and_names_no_site(monkeypatch):
    extreme = pl.when(pl.col("pid") == TARGET).then(99_999.0).otherwise("sbp")
    world = Federation(monkeypatch, 2, PATIENTS.with_columns(sbp=extreme))
    batches = world.explore()
    assert (len(real(batches)), len(batches), world.latest.version) == (1, 2, 0)
    assert len({wait.reason for wait in world.latest.waiting.values()}) == 1
    assert len(world.latest.waiting) == 3 and "would dominate" in world.told
    world.approve()
    assert world.result(world.last).n == 600


@pytest.mark.parametrize("format_", [1, 2])
def test_a_fault_that_a_value_decides_names_no_site(monkeypatch, format_):
    world = Federation(monkeypatch, format_)
    world.explore(variables={"pid": {"range": [0, 1590]}}, complete_cases=["pid"])
    named = [each for each in (world.latest.error or "", *world.latest.warnings) if "`pid`" in each]
    assert [each[:7] for each in named] == (["Site s2"] if format_ == 1 else [])
    assert format_ == 1 or world.told.startswith("a site's data do not fit the study")


@pytest.mark.parametrize("format_", [1, 2])
def test_nor_does_one_in_later_rows(monkeypatch, format_):
    world = Federation(monkeypatch, format_)
    world.explore(variables={"pid": {"range": [0, 1999]}}, complete_cases=["pid"])
    sent = len(world.wire)
    world.data["s1"].append(NEWER[0])
    world.run()
    assert (len(world.wire) > sent) == (format_ == 1)
    assert "`pid`" in source_fault(world.stores["s1"], world.latest.run)


def test_a_missing_column_is_still_told_and_the_others_go_on(monkeypatch):
    world = Federation(monkeypatch, 2)
    world.data["s2"].replace(world.data["s2"].frame.drop("sbp"))
    world.explore()
    assert world.result(world.last).n == 400
    assert "s2" in world.latest.warnings[0] and "`sbp`" in world.latest.warnings[0]


@pytest.mark.parametrize("format_", [1, 2])
def test_a_start_that_is_made_again_would_show_the_site_that_left(monkeypatch, format_):
    world = Federation(monkeypatch, format_)
    world.lose_after_the_profile("s2")
    if format_ == 1:
        first, second = world.batches[:2]
        assert first[SBP] - second[SBP] == pytest.approx(PATIENTS[400:]["sbp"].sum())
    else:
        assert (len(world.batches), list(world.record().waiting)) == (1, ["s2"])
    world.away.clear()
    world.run()
    assert_rows(world)


def test_a_site_refuses_to_begin_again_once_a_total_is_open(monkeypatch):
    world = Federation(monkeypatch, 2)
    monkeypatch.setattr("fedlogit.coordinator.explorer.model.RunningModel.commit", lambda *_: None)
    world.lose_after_the_profile("s2")
    assert len(world.batches) == 1
    assert "a second profile" in world.record().error


def test_the_first_study_starts_without_an_absent_site_which_joins_later(monkeypatch):
    world = Federation(monkeypatch, 2)
    world.leave("s2")
    world.explore()
    assert world.result("study0").n == 400
    world.away.clear()
    world.run()
    assert world.result("study0").n == 600
    assert world.glore("died ~ male + sbp") is not None


@pytest.mark.parametrize("absent", [True, False])
def test_after_a_study_of_all_sites_none_is_left_out_unattended(monkeypatch, absent):
    world = Federation(monkeypatch, 2)
    world.glore()
    if absent:
        world.leave("s2")
    else:
        world.party("s2").logic.gate.policy = Policy(format=2, allowed_methods=["glore"])
    assert world.explore() == []
    assert "totals" in world.latest.stage + world.told


@pytest.mark.parametrize("first", ["glore", "explorer"])
@pytest.mark.parametrize("format_", [1, 2])
def test_two_studies_that_differ_by_a_patient_at_the_start(monkeypatch, format_, first):
    world = Federation(monkeypatch, format_)
    whole = world.glore() if first == "glore" else world.explore()[0][SBP]
    later = {"pid": {"range": [1001, 9999], "out_of_range": "missing"}}
    batches = real(world.explore(variables=later, complete_cases=["pid"]))
    if format_ == 1:
        assert whole - batches[0][SBP] == pytest.approx(PATIENTS["sbp"][0])
    else:
        assert batches == [] and "differ by only a few" in world.told


def test_a_few_rows_since_the_last_study_come_in_with_a_later_change(monkeypatch):
    world = Federation(monkeypatch, 2)
    world.glore()
    world.data["s0"].append(NEWER[0])
    world.explore()
    assert (world.result(world.last).n, held(world, "s0", world.last).new) == (600, 1)
    world.data["s0"].append(NEWER[1:40])
    world.run()
    assert world.result(world.last).n == 640


@pytest.mark.parametrize("format_", [1, 2])
def test_glore_does_not_show_the_row_that_a_model_holds_back(monkeypatch, format_):
    world = Federation(monkeypatch, format_)
    world.explore()
    for rows in NEWER[:40], NEWER[40]:
        world.data["s0"].append(rows)
        world.run()
    gap = world.glore() - world.model_sum("study0")
    assert gap == pytest.approx(NEWER["sbp"][40] if format_ == 1 else 0, abs=1e-6)


@pytest.mark.parametrize("format_", [1, 2])
def test_glore_cannot_aim_at_an_earlier_version(monkeypatch, format_):
    world, sums = Federation(monkeypatch, format_), []
    world.explore()
    for rows in NEWER[:40], NEWER[40:80], NEWER[80:]:
        world.data["s0"].append(rows)
        world.run()
        sums.append(world.model_sum("study0"))
    until = {"pid": {"range": [0, 2040], "out_of_range": "missing"}}
    found = world.glore(variables=until, complete_cases=["pid"])
    assert found is None if format_ == 2 else found - sums[0] == pytest.approx(NEWER["sbp"][40])


@pytest.mark.parametrize("format_", [1, 2])
def test_two_live_models_do_not_differ_by_a_patient_after_an_update(monkeypatch, format_):
    world = Federation(monkeypatch, format_)
    world.explore()
    world.explore(complete_cases=["male"])
    world.data["s0"].append(
        NEWER[:40].with_columns(male=pl.when(pl.col("pid") != 2007).then("male"))
    )
    world.run()
    gap = abs(world.model_sum("study0") - world.model_sum("study1"))
    assert gap == pytest.approx(NEWER["sbp"][7]) if format_ == 1 else gap > 4000
    assert max(world.result(name).n for name in ("study0", "study1")) >= 639


def test_many_updates_do_not_crowd_the_memory(monkeypatch):
    monkeypatch.setattr(model_history, "_KEPT", 4)
    world = live(dealt(cohort(100), 2), policy=Policy(format=2, min_new_rows=1))
    sizes = []
    for seed in range(1, 9):
        world.data["s0"].append(cohort(6, seed))
        world.run()
        sizes.append(len(world.stores["s0"].get("memory/index")))
    assert sizes[-1] <= sizes[3] + 1 and world.result().n == 148


def test_a_format_2_site_stays_out_of_a_model_that_began_unguarded():
    world = live(dealt(cohort(200), 2), policy=Policy())
    world.add_site("late", cohort(100, seed=1), Policy(format=2))
    world.run()
    assert not world.sent(Upload, "late")
    assert "began without it" in world.record().warnings[0]


def test_a_study_begins_again_for_a_site_that_demands_the_guard():
    world = World(dealt(cohort(300), 3))
    world.policies["s2"] = Policy(format=2)
    world.away = {"s1", "s2"}
    world.submit(method="explorer")
    world.run()
    assert world.sent(Upload, "s0")
    world.away.clear()
    world.run()
    assert world.sent(Bulletin)[-1].message.guard
    assert_rows(world)


def test_sites_that_are_never_online_together():
    world = World(dealt(cohort(150), 3), policy=Policy(format=2))
    world.submit(method="explorer")
    for site in list(world.data) * 10:
        world.visit(site)
    assert world.result().n == 150


def test_a_live_model_is_evaluated(monkeypatch):
    world = live(dealt(PATIENTS, 3), "died ~ I(age > 60) + log(sbp)")
    world.evaluate()
    world.run()
    assert world.result().auc > 0.55
