"""The store's version, its duplicates, and the audit log."""

import sqlite3
from contextlib import closing

import pytest

from fedlogit.common.errors import FedlogitError, StoreError
from fedlogit.common.runtime import audit
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Opened
from support.enrolment import run


@pytest.fixture
def home(tmp_path):
    run("init", tmp_path, "--sites", "a,b", "--broker", "amqp://127.0.0.1:1")
    with closing(Store(tmp_path / "a" / "state.sqlite3")) as store:
        turn = Turn(store, 0)
        for exchange in range(3):
            turn.audit("released", study="s\x1b[2J", exchange=exchange)
        store.commit(turn, {}, None)
    return tmp_path / "a"


def edit(home, script):
    with closing(sqlite3.connect(home / "state.sqlite3")) as database:
        database.executescript(script)


UNGUARDED = "DROP TRIGGER audit_no_update; DROP TRIGGER audit_no_delete;"


def test_the_audit_log_is_printed_as_text(home):
    lines = run("audit", home).splitlines()
    assert [line.split()[-1] for line in lines] == [f"exchange={n}" for n in range(3)]
    assert "\x1b" not in lines[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE audit SET entry = replace(entry, 'released', 'x') WHERE id = 2", "entry 2"),
        ("DELETE FROM audit WHERE id = 1", "altered at or before entry 1"),
        ("DELETE FROM audit WHERE id = 3", "cut off after entry 2"),
    ],
)
def test_a_changed_audit_log_is_noticed(home, change, message):
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        edit(home, change)
    edit(home, UNGUARDED + change)
    with pytest.raises(FedlogitError, match=message):
        run("audit", home)


def test_a_head_kept_elsewhere_shows_a_rewritten_chain(home):
    with closing(Store(home / "state.sqlite3")) as store:
        head = store.audit_log()[1]["hash"]
    assert run("audit", home, "--head", head)
    edit(home, UNGUARDED + "DELETE FROM audit; DELETE FROM state")
    assert run("audit", home, "--head", audit.START) == ""
    with pytest.raises(FedlogitError, match="rewritten"):
        run("audit", home, "--head", head)


def test_a_newer_store_is_left_alone(home):
    edit(home, "PRAGMA user_version = 2")
    with pytest.raises(FedlogitError, match="newer fedlogit"):
        run("status", home)


def test_a_damaged_store_is_named(home):
    (home / "state.sqlite3").write_bytes(b"not a database" * 100)
    with pytest.raises(StoreError, match=r"state\.sqlite3"):
        run("status", home)


def test_a_message_is_taken_once_and_the_record_of_them_is_bounded():
    store = Store()
    messages = [Opened("a", "", number, b"") for number in range(2000)]
    assert store.accept(messages[1000:1002][::-1]) == []
    assert store.accept(messages[1000:]) == messages[1000:1002]
    assert store.accept(messages[1:]) == messages[1000:]
    assert store.accept(messages[1:]) == messages[1:]
    assert store._rows("SELECT count(*) FROM seen_ranges") == [(1,)]


def test_erased_rows_leave_no_trace_in_the_files(tmp_path):
    store, marker = Store(tmp_path / "state"), b"a patient's row"
    for change in lambda t: t.put("run/1/rows", marker * 5000), lambda t: t.erase("run/1/"):
        turn = Turn(store, 0)
        change(turn)
        store.commit(turn, {}, None)
        assert any(marker in path.read_bytes() for path in tmp_path.iterdir()) != turn.erased


def test_the_file_shrinks_when_its_large_studies_have_closed(tmp_path):
    with closing(Store(path := tmp_path / "state.sqlite3")) as store:
        for key, value in (
            ("kept", "result"),
            ("run/a/rows", bytes(40 * 2**20)),
            ("run/a/rows", None),
        ):
            turn = Turn(store, 0)
            turn.put(key, value)
            store.commit(turn, {}, None)
        assert sum(each.stat().st_size for each in tmp_path.iterdir()) < 2**20
        assert store.get("kept") == "result" and path.exists()


def test_on_an_old_sqlite_nobody_can_commit_during_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("fedlogit.common.runtime.store._CHECKPOINTS_CAN_RACE", True)
    path, locked = tmp_path / "state.sqlite3", []

    def watch(statement):
        if "wal_checkpoint" in statement:
            with closing(sqlite3.connect(path, timeout=0)) as other:
                try:
                    other.execute("BEGIN IMMEDIATE")
                    locked.append(False)
                except sqlite3.OperationalError:
                    locked.append(True)

    with closing(Store(path)) as store:
        assert store._rows("PRAGMA wal_autocheckpoint") == [(0,)]
        store._db.set_trace_callback(watch)
        for number in range(20):
            turn = Turn(store, 0)
            turn.put("key", bytes([number]) * 2**20)
            store.commit(turn, {}, None)
        assert locked and all(locked)
        assert (tmp_path / "state.sqlite3-wal").stat().st_size < 8 * 2**20
