"""A lost store is noticed, and a restore brings back nothing that was ended."""

import os
import shutil
import sqlite3
import stat
import time
import zipfile
from contextlib import closing

import pytest

from fedlogit.common.errors import InputError, StoreError
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.federation import stores
from fedlogit.federation.home import Home
from fedlogit.federation.service import process
from fedlogit.worker.disclosure.policy import Policy
from support.data import ROOT
from support.enrolment import Federation, run
from support.operating import FRAMES, Housed


def replace_by_a_new_store(path):
    path.unlink()
    Store(path).close()


DAMAGE = {
    "is empty": lambda path: path.write_bytes(b""),
    "is missing": lambda path: path.unlink(),
    "is damaged": lambda path: os.truncate(path, 5000),
    "is not the store": replace_by_a_new_store,
}


@pytest.fixture
def site(tmp_path):
    run("init", tmp_path, "--sites", "a,b", "--broker", "amqp://127.0.0.1:1")
    (tmp_path / "a.csv").write_text("y,x\n1,2\n")
    stores.writing(home := Home.open(tmp_path / "a")).close()
    return home


@pytest.mark.parametrize("fault", DAMAGE)
def test_a_lost_store_stops_the_worker_until_it_is_reset(site, fault):
    DAMAGE[fault](site.state_path)
    worker = "worker", site.path, "--data", site.path.parent / "a.csv", "--once"
    for command in worker, ("audit", site.path), ("status", site.path):
        with pytest.raises(StoreError, match=f"{fault}.*fedlogit restore.*fedlogit reset"):
            run(*command)
    run("reset", site.path)
    assert "the store was lost" in run("audit", site.path)
    with closing(stores.reading(site)) as store:
        assert store.get("memory/lost")


def test_a_format_2_site_that_lost_its_memory_asks_a_person(tmp_path):
    world = Housed(tmp_path, policy=Policy(format=2))
    world.now = time.time()  # `reset` goes by the real clock
    assert world.outcome("y ~ x1", evaluate=False).n == 90
    world.stop("s0")
    world.homes["s0"].state_path.write_bytes(b"")
    run("reset", tmp_path / "s0")
    world.move_in(tmp_path / "s0")
    world.submit("y ~ x1", name="next", evaluate=False)
    world.run()
    assert not world.record("next").over
    assert "restored or lost" in run("status", tmp_path / "s0")
    world.decide("s0", "approve")
    world.run()
    assert world.result("next").n == 90


def test_a_home_of_the_release_that_lost_its_store_is_noticed(tmp_path):
    home = shutil.copytree(ROOT / "tests/fixtures/homes-format-1/s0", tmp_path / "s0")
    (home / "running.lock").touch()
    assert "released" in run("audit", home)
    (home / "state.sqlite3").unlink()
    with pytest.raises(StoreError, match="is missing"):
        run("audit", home)


def test_nothing_that_is_whole_is_overwritten(site, tmp_path):
    run("backup", site.path, backup := tmp_path / "a.zip")
    for command in (
        ("backup", site.path, backup),
        ("reset", site.path),
        ("restore", backup, site.path),
    ):
        with pytest.raises(InputError, match="never overwritten"):
            run(*command)
    with pytest.raises(InputError, match="another party"):
        run("restore", backup, tmp_path / "b")


def test_a_bad_backup_leaves_nothing_behind(site, tmp_path):
    run("backup", site.path, backup := tmp_path / "a.zip")
    (tmp_path / "cut.zip").write_bytes(backup.read_bytes()[:900])
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("../home.toml", "")
    site.state_path.write_bytes(b"")
    before = sorted(tmp_path.iterdir())
    faults = {"cut.zip": "damaged", "other.zip": "not a backup", "no.zip": "cannot read"}
    for name, fault in (faults | {"a": "try an earlier backup"}).items():
        with pytest.raises(InputError, match=fault):
            run("restore", tmp_path / name, tmp_path / "new")
    assert sorted(tmp_path.iterdir()) == before


def test_a_running_site_is_backed_up_without_rows_and_comes_back(tmp_path):
    world = Housed(tmp_path)
    world.outcome(method="explorer")
    home, log = world.homes["s0"], world.stores["s0"].audit_log()
    (home.path / "patients.csv").write_text("y\n1\n")
    with home.lock():
        run("backup", home.path, backup := tmp_path / "s0.zip")
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    with zipfile.ZipFile(backup) as archive, closing(sqlite3.connect(":memory:")) as copy:
        assert "patients.csv" not in archive.namelist()
        copy.deserialize(archive.read("state.sqlite3"))
        assert world.stores["s0"].keys("run/")
        assert not copy.execute("SELECT * FROM state WHERE key LIKE 'run/%'").fetchall()

    world.stop("s0")
    home.state_path.unlink()
    home.policy_path.write_text("min_rows = 29\n")
    run("restore", backup, home.path)
    world.move_in(home.path)
    assert home.policy().min_rows == 29
    assert world.stores["s0"].audit_log()[:-1] == log
    world.run()
    assert any("s0" in each and "restored" in each for each in world.record().warnings)
    assert world.outcome(name="next", evaluate=False).n == 90


@pytest.mark.parametrize("method", ["glore", "explorer"])
@pytest.mark.parametrize("how", ["backup", "copy"])
def test_a_cancelled_study_stays_over(tmp_path, how, method):
    world, hub = Housed(tmp_path), tmp_path / COORDINATOR
    world.leave("s2")
    world.submit(method=method)
    world.run()
    if how == "backup":
        run("backup", hub, tmp_path / "hub.zip")
        run("restore", tmp_path / "hub.zip", tmp_path / "restored")
    else:
        shutil.copytree(hub, tmp_path / "restored")
    run("cancel", hub, "study")
    world.submit(name="later", method="explorer")
    world.run()
    world.move_in(tmp_path / "restored")
    world.run()
    assert world.record().over
    assert not world.stores["s0"].keys("study/")


@pytest.fixture
def revoked(tmp_path):
    """Since the backups, s2 was revoked and s3 admitted."""
    federation = Federation(tmp_path, list(FRAMES))
    shutil.copytree(federation.hub, tmp_path / "copy")
    for name in COORDINATOR, "s0":
        run("backup", tmp_path / name, tmp_path / f"{name}.zip")
    federation.revoke("s2")
    federation.add("s3")
    return federation


def test_a_restore_needs_the_newest_charter_and_keeps_its_revocations(revoked, tmp_path):
    newest = revoked.home("s1")
    foreign = Federation(tmp_path / "other", ["s0"]).charter
    for name in COORDINATOR, "s0":
        restore = "restore", tmp_path / f"{name}.zip", tmp_path / "new" / name
        with pytest.raises(InputError, match="--charter"):
            run(*restore)
        with pytest.raises(InputError, match="not signed by this federation"):
            run(*restore, "--charter", foreign)
        run(*restore, "--charter", newest.charter_path)
    assert Home.open(tmp_path / "new" / COORDINATOR).roster() == newest.roster()
    assert Home.open(tmp_path / "new" / "s0").roster().sites == ["s0", "s1"]
    run("federation", "renew", tmp_path / "new" / COORDINATOR)


@pytest.mark.parametrize("diverged", [False, True])
def test_a_coordinator_that_was_copied_back_learns_its_roster_from_a_site(
    revoked, tmp_path, monkeypatch, diverged
):
    world, copy = Housed(tmp_path), Home.open(tmp_path / "copy")
    if diverged:
        run("federation", "revoke", copy.path, "s1")
    world.move_in(copy.path)
    world.away = {"s1", "s2"}
    monkeypatch.setattr(
        "support.simulation.Life",
        lambda keys, store: process.life_of(world.homes[keys.name], keys, store),
    )
    world.run()
    assert copy.roster().sites == (["s0", "s3"] if diverged else ["s0", "s1", "s3"])
    assert (copy.roster() == revoked.home("s0").roster()) != diverged
    revoked.hub, revoked.charter = copy.path, copy.charter_path
    revoked.pin("s0")
