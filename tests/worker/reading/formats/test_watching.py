"""A half-written file is never read as data."""

import os
import sys
import time
from types import SimpleNamespace

import pytest

from fedlogit.common.errors import DataError
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.engine import snapshots
from fedlogit.worker.reading.formats import text_stream
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import NotReadyError
from fedlogit.worker.sums.rows import load_rows
from support.exports import saved

STUDY = Study(formula="y ~ x")
TEXT = "y,x\n1,10\n0,25\n"


def watched(path, **settings):
    return open_source(path, DataSettings(**{"quiet_seconds": 60, **settings}), watch=True)


def aged(file, seconds):
    os.utime(file, (time.time() - seconds,) * 2)
    return file


def test_a_file_is_read_once_it_has_been_quiet(tmp_path):
    file = saved(tmp_path, TEXT)
    with pytest.raises(NotReadyError, match="a moment ago"):
        watched(file).parts()
    assert load_rows(watched(aged(file, 61)), STUDY).n == 2


def test_a_change_counts_from_when_it_was_seen_whatever_the_file_s_date(tmp_path):
    source = watched(aged(saved(tmp_path, TEXT), 9999))
    source.parts()
    aged(saved(tmp_path, TEXT + "1,3\n"), 9999)
    with pytest.raises(NotReadyError):
        source.parts()


def test_half_a_line_is_waited_for(tmp_path):
    file = saved(tmp_path, TEXT[:-2])
    with pytest.raises(NotReadyError, match="middle of a line"):
        watched(aged(file, 61)).parts()
    assert load_rows(watched(aged(file, 601)), STUDY).n == 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a writer")
def test_a_writer_that_pauses_at_a_line_end_is_waited_for(tmp_path):
    file = aged(saved(tmp_path, TEXT), 9999)
    with file.open("a"):
        with pytest.raises(NotReadyError, match="open for writing"):
            watched(file).parts()
        assert list(watched(file, wait_for_close=False).parts()) == ["site.csv"]
    assert list(watched(file).parts()) == ["site.csv"]


@pytest.mark.parametrize("more", ["1,3\n", "1,oops\n"])
def test_a_change_during_reading_voids_it(tmp_path, monkeypatch, more):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", 8)
    file = saved(tmp_path, TEXT)
    batches = watched(file, quiet_seconds=0).read("site.csv", study_needs(STUDY))
    next(batches)
    with file.open("a") as stream:
        stream.write(more)
    with pytest.raises(NotReadyError):
        list(batches)


def test_only_the_changed_file_gets_a_new_stamp(tmp_path):
    source = watched(tmp_path, quiet_seconds=0)
    assert source.parts() == {}
    saved(tmp_path, TEXT, "a.csv")
    saved(tmp_path, TEXT, "b.csv")
    before = source.parts()
    saved(tmp_path, TEXT + "1,3\n", "b.csv")
    assert [name for name, stamp in source.parts().items() if stamp != before[name]] == ["b.csv"]
    assert load_rows(source, STUDY).n == 5


def test_a_file_that_is_being_replaced_is_waited_for_but_not_for_ever(tmp_path):
    source = watched(tmp_path / "a.csv", quiet_seconds=0.005)
    with pytest.raises(NotReadyError):
        source.parts()
    time.sleep(0.06)
    with pytest.raises(DataError, match="does not exist"):
        source.parts()


def test_a_snapshot_never_mixes_two_states_of_a_folder(tmp_path, monkeypatch):
    def export_meanwhile(*arguments):
        saved(tmp_path, TEXT + "1,4\n", "c.csv")
        return load_rows(*arguments)

    saved(tmp_path, TEXT, "a.csv")
    saved(tmp_path, TEXT + "1,3\n", "b.csv")
    monkeypatch.setattr(snapshots, "load_rows", export_meanwhile)
    gate = Gate(None, watched(tmp_path, quiet_seconds=0), Policy())
    with pytest.raises(NotReadyError, match="folder changed"):
        task = SimpleNamespace(study=STUDY, guard=None, counting=None)
        snapshots.Snapshots(gate, None)._read(None, task)
