"""Many sites in one process take turns."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fedlogit
from fedlogit.local.turn_lock import TurnLock
from support.cohorts import FORMULA, cohort, dealt, distance, pooled


def test_one_thread_has_the_floor_at_a_time():
    lock, present = TurnLock(seconds=600), []

    def turn(name):
        leaving = lock.take()
        present.append(name)
        time.sleep(0.001)
        company = present[:]
        present.remove(name)
        leaving.set()
        return company

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(turn, range(40))) == [[name] for name in range(40)]


def test_a_holder_that_never_leaves_stops_nobody():
    lock = TurnLock(seconds=0.01)
    first, second = lock.take(), lock.take()
    first.set()
    assert not second.is_set()


@pytest.mark.parametrize("over_rabbit", [False, pytest.param(True, marks=pytest.mark.broker)])
def test_a_crowd_of_sites_gives_the_pooled_fit(request, over_rabbit):
    frame = cohort(1200)
    options = {"broker": request.getfixturevalue("broker_url")} if over_rabbit else {}
    result = fedlogit.fit(FORMULA, dealt(frame, 24), evaluate=False, **options)
    assert distance(result, pooled(FORMULA, frame)) < 1e-8
