"""A change of one site's rows shows a patient under a format 1 policy, and none under format 2."""

import polars as pl
import pytest

from fedlogit.common.wire.messages import Upload
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.held import past_loss
from fedlogit.worker.reading.tables.settings import DataSettings
from support.cohorts import LiveData, cohort, dealt
from support.explorer import assert_rows, column_sums, held, live, record_batches
from support.simulation import World

EVERY = cohort(400).with_columns(id=pl.int_range(400), days=100 + pl.int_range(400) * 7 % 90)
FRAME, MORE = EVERY[:240], EVERY[240:]
EXPOSED, UNEXPOSED = MORE.filter(x3=1), MORE.filter(x3=0)
PATIENT = EXPOSED[0]
CROSSED = "y ~ x1 * x3 + x2"
pytestmark = pytest.mark.usefixtures("few_rounds")


def started(formula="y ~ x1 + x2 + x3", ids=False, **policy):
    world = World(dealt(FRAME, 3), policy=Policy(**{"format": 2} | policy))
    if ids:
        world.data["s0"] = LiveData(world.data["s0"].frame, DataSettings(id="id"))
    world.submit(formula, method="explorer")
    world.run()
    for site in world.data if "offset" in formula else ():  # it is not plain
        world.decide(site, "approve")
    world.run()
    assert world.record().state == "settled"
    return world


def change(world, frame, site="s0"):
    world.data[site].replace(frame)
    world.run()


def one_exposed_among_ten(rows):
    return pl.concat([rows, PATIENT, UNEXPOSED[:9]])


def one_new_and_nine_slight_edits(rows):
    return pl.concat([rows[:9].with_columns(pl.col("x2") * 1.00001), rows[9:], PATIENT])


def one_new_a_day_later(rows):
    return pl.concat([rows.with_columns(pl.col("days") + 1), PATIENT])


KINDS = [
    (CROSSED, one_exposed_among_ten),
    (CROSSED, one_new_and_nine_slight_edits),
    (f"{CROSSED} + offset(1e-9 * days)", one_new_a_day_later),
]


@pytest.mark.parametrize(("formula", "edit"), KINDS)
def test_format_1_shows_the_patient(monkeypatch, formula, edit):
    world, seen = started(formula, format=1), record_batches(monkeypatch)
    change(world, edit(FRAME[:80]))
    assert column_sums(world, seen[0])["x1:x3"] == pytest.approx(PATIENT["x1"][0], abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "edit", "ids"), [*((*kind, False) for kind in KINDS), (*KINDS[2], True)]
)
def test_format_2_holds_the_change_until_others_hide_the_patient(monkeypatch, formula, edit, ids):
    world, seen = started(formula, ids), record_batches(monkeypatch)
    sent = len(world.wire)
    change(world, edit(FRAME[:80]))
    assert (len(world.wire), seen) == (sent, [])
    assert held(world, "s0").new in (1, 10)
    world.kill("s0")
    world.data["s0"].append(pl.concat([EXPOSED[1:12], UNEXPOSED[9:20]]))
    world.run()
    assert column_sums(world, seen[0])["x3"] == 12
    assert held(world, "s0") is None
    assert_rows(world)


def test_new_patients_who_all_have_one_outcome_wait():
    world = started()
    change(world, pl.concat([FRAME[:80], MORE.filter(y=0)[:30]]))
    assert "one of the two outcomes" in held(world, "s0").reason


def test_a_change_needs_more_patients_than_the_model_has_columns():
    wide = EVERY.with_columns((pl.col("x1") * k).sin().alias(f"z{k}") for k in range(1, 19))
    world = live(dealt(wide[:240], 3), "y ~ " + " + ".join(f"z{k}" for k in range(1, 19)))
    change(world, pl.concat([wide[:80], wide[240:259]]))
    assert "fewer than 20 patients" in held(world, "s0").reason
    change(world, pl.concat([wide[:80], wide[240:260]]))
    assert world.result().n == 260


def test_an_outlier_among_the_new_patients_waits():
    world = started()
    change(world, pl.concat([FRAME[:80], MORE[1:40], MORE[0].with_columns(x2=1e4)]))
    assert "spread" in held(world, "s0").reason


def test_a_correction_in_a_cell_that_no_new_patient_is_in_waits():
    world, rows = started(CROSSED), FRAME[:80]
    aged = pl.when(pl.col("id") == rows.filter(x3=1)["id"][0]).then(77.0).otherwise("x1")
    change(world, pl.concat([rows.with_columns(x1=aged), UNEXPOSED[:30]]))
    assert (held(world, "s0").new, held(world, "s0").corrected) == (30, 1)


@pytest.mark.parametrize("ids", [False, True])
def test_only_ids_tell_a_moving_window_from_corrections(ids):
    world = started(ids=ids)
    change(world, pl.concat([FRAME[30:80], MORE[:30]]))
    if ids:
        assert_rows(world)
    else:
        assert held(world, "s0").corrected == 30


def test_ids_that_are_given_afresh_make_no_new_patients():
    world = started(f"{CROSSED} + offset(1e-9 * days)", ids=True)
    change(world, one_new_a_day_later(FRAME[:80]).with_columns(pl.col("id") + 1000))
    assert (held(world, "s0").new, held(world, "s0").corrected) == (1, 80)


@pytest.mark.parametrize("format_", [1, 2])
def test_one_exposed_patient_among_those_who_leave(monkeypatch, format_):
    frames = {"s0": EVERY[:300], "s1": EVERY[300:]}
    world, seen = live(frames, CROSSED, policy=Policy(format=format_)), record_batches(monkeypatch)
    gone = pl.concat([FRAME.filter(x3=1)[0], FRAME.filter(x3=0)[:11]])
    change(world, EVERY[:300].join(gone, on="id", how="anti"))
    if format_ == 1:
        assert column_sums(world, seen[0])["x1:x3"] == pytest.approx(-gone["x1"][0])
    else:
        assert (seen, held(world, "s0").removed) == ([], 12)


def test_a_sites_only_exposed_patient_among_those_who_leave():
    rows = pl.concat([PATIENT, cohort(500, seed=4).filter(x3=0)], how="diagonal")
    world = live({"s0": rows, "s1": FRAME}, CROSSED)
    change(world, rows[14:])
    assert "`x3`" in held(world, "s0").reason


@pytest.mark.parametrize("format_", [1, 2])
def test_all_but_one_of_an_earlier_change_leave(monkeypatch, format_):
    many = cohort(900, seed=3).with_columns(id=-1 - pl.int_range(900), days=pl.lit(1, pl.Int64))
    world = live({"s0": many, "s1": FRAME}, policy=Policy(format=format_))
    seen = record_batches(monkeypatch)
    change(world, pl.concat([many, MORE[:30]]))
    world.kill("s0")
    change(world, pl.concat([many, MORE[0]]))
    both = column_sums(world, sum(seen))
    assert (both["x1"] == pytest.approx(MORE["x1"][0])) == (format_ == 1)
    if format_ == 2:  # all of them may go, as their total was known
        change(world, many)
        assert_rows(world)


@pytest.mark.parametrize("format_", [1, 2])
def test_a_late_site_with_one_exposed_patient(monkeypatch, format_):
    world, seen = started(CROSSED, format=format_), record_batches(monkeypatch)
    world.add_site("late", pl.concat([PATIENT, UNEXPOSED[:30]]), Policy(format=format_))
    world.run()
    if format_ == 1:
        assert column_sums(world, seen[0])["x1:x3"] == pytest.approx(PATIENT["x1"][0])
        return
    assert not world.sent(Upload, "late")
    assert held(world, "late").kind == "joining"
    assert "x3" not in " ".join(world.result().warnings)
    world.data["late"].append(EXPOSED[1:6])
    world.run()
    assert_rows(world)


@pytest.mark.parametrize("format_", [1, 2])
def test_a_site_with_one_exposed_patient_withdraws(monkeypatch, format_):
    frames = dealt(FRAME, 2) | {"small": pl.concat([PATIENT, UNEXPOSED[:30]])}
    world = live(frames, CROSSED, policy=Policy(format=format_))
    # The total of a later change is known, so it hides nothing.
    world.data["small"].append(pl.concat([EXPOSED[1:12], UNEXPOSED[30:42]]))
    seen = record_batches(monkeypatch)
    world.run()
    world.decide("small", "withdraw")
    world.run()
    if format_ == 2:
        assert world.result().posterior.sites[2].state == "withdrawing"
        assert column_sums(world, sum(seen))["x3"] == 11
        world.kill("small")
        world.decide("small", "release")
        world.run()
    assert column_sums(world, sum(seen))["x1:x3"] == pytest.approx(-PATIENT["x1"][0])
    assert_rows(world, FRAME)


def test_an_ordinary_site_withdraws_at_once():
    world = started()
    world.decide("s2", "withdraw")
    world.run()
    assert_rows(world, FRAME[:160])


def test_a_release_is_of_the_change_that_the_person_saw():
    world = started()
    change(world, FRAME[1:80])
    world.decide("s0", "release")
    world.data["s0"].append(PATIENT)
    world.run()
    assert world.result().n == 240
    change(world, FRAME[1:80])
    assert_rows(world)
    assert "let a held change go" in [entry["event"] for entry in world.stores["s0"].audit_log()]
    change(world, FRAME[2:80])
    assert world.result().n == 239


def test_a_site_can_choose_one_row_at_a_time():
    world = started(min_new_rows=1)
    change(world, pl.concat([FRAME[:80], PATIENT]))
    assert_rows(world)


@pytest.mark.parametrize("min_new_rows", [1, 10])
def test_a_large_loss_waits_until_the_site_confirms_it(min_new_rows):
    world = started(min_new_rows=min_new_rows)
    change(world, FRAME[:40])
    assert (world.result().n, held(world, "s0").loss) == (240, (80, 40))
    assert any("s0 has lost many rows" in each for each in world.record().warnings)
    change(world, FRAME[:80])
    assert (held(world, "s0"), world.record().warnings) == (None, [])
    change(world, FRAME[:40])
    world.kill("s0")
    world.decide("s0", "approve")
    world.run()
    assert_rows(world)
    assert world.record().warnings == []
    change(world, FRAME[:20])
    assert world.result().n == 200


@pytest.mark.parametrize("mended", [False, True])
def test_under_format_1_a_large_loss_goes_through_and_shows(mended):
    world = started(format=1)
    change(world, FRAME[:40])
    world.kill("s0")
    world.run()
    assert_rows(world)
    assert past_loss(world.stores["s0"], world.record().run).after == 40
    assert any("s0 took many of its rows out" in each for each in world.record().warnings)
    if mended:
        world.data["s0"].replace(FRAME[:80])
    else:
        world.decide("s0", "approve")
    world.run()
    assert world.record().warnings == []
