"""This version beside the real release. Here it has one more study key, as a later one will."""

import polars as pl
import pytest
from scipy.stats import mannwhitneyu

import fedlogit
from fedlogit.common.wire.identity import COORDINATOR
from support.cohorts import FORMULA, cohort, distance, estimates, matrices, pooled
from support.upgrades import FRAMES, ROWS, STUDIES, Federation, Version, installed_release

MORE = cohort(20, seed=1)
METHODS = "glore", "explorer"
UPGRADED = {
    "the coordinator": [COORDINATOR],
    "the sites": list(FRAMES),
    "the coordinator and a site": [COORDINATOR, "s1"],
    "a site": ["s1"],
}


@pytest.fixture(scope="module")
def old():
    with Version(installed_release()) as version:
        yield version


@pytest.fixture(scope="module")
def new():
    with Version() as version:
        yield version


@pytest.fixture
def federation(new, old, tmp_path):
    federation = Federation.create(tmp_path, FRAMES, old)
    yield federation
    federation.switch(None)


@pytest.fixture(scope="module")
def expected(new, old, tmp_path_factory):
    """What the release finds by itself."""
    federation = Federation.create(tmp_path_factory.mktemp("release"), FRAMES, old)
    submit(federation, STUDIES)
    federation.run()
    assert "versions" not in federation.status(), "this is not the release"
    results = {name: federation.result(name) for name in STUDIES}
    assert distance(results["glore"], pooled(FORMULA, ROWS)) < 1e-8
    federation.switch(None)
    return results


def submit(federation, names, **more):
    for name in names:
        federation.submit(name, **STUDIES[name], **more)


def assert_as_released(federation, expected, names, *, same_course=True):
    """A study that is new to all its parties groups the rows otherwise for its AUC."""
    for name in names:
        found, wanted = federation.result(name), expected[name]
        assert (found.n, found.formula) == (wanted.n, wanted.formula)
        if same_course or found.auc is None:
            assert found.auc == pytest.approx(wanted.auc, abs=1e-9)
        else:
            y, x, _ = matrices(FORMULA, ROWS)
            exact = mannwhitneyu(*(x[y == k] @ estimates(found) for k in (1, 0))).statistic
            error = abs(found.auc - exact / y.sum() / (1 - y).sum())
            assert error <= found.evaluation.auc_error_bound
        if name != "validate":  # EXPLORER stops within a tolerance, by a path that timing decides
            assert distance(found, wanted) < (1e-4 if name == "explorer" else 1e-9), name


@pytest.mark.parametrize("who", UPGRADED)
@pytest.mark.long
def test_a_partly_upgraded_federation_finds_what_the_release_does(who, federation, new, expected):
    names = STUDIES if "a site" in who else METHODS
    federation.switch(new, *UPGRADED[who])
    submit(federation, names)
    federation.run()
    assert_as_released(federation, expected, names)

    federation.export("s0", pl.concat([FRAMES["s0"], MORE]))
    federation.run()
    federation.command(COORDINATOR, "evaluate", "explorer")
    federation.run()
    updated = federation.result("explorer")
    assert updated.n == 170
    assert updated.auc > 0.6
    assert federation.complaints == []


@pytest.mark.parametrize(
    ("start", "order"),
    [(8, [COORDINATOR, *FRAMES]), (3, [*FRAMES, COORDINATOR])],
    ids=["the coordinator first", "the sites first"],
)
@pytest.mark.long
def test_studies_in_flight_go_on_as_each_party_upgrades(start, order, federation, new, expected):
    names = [*METHODS, "select", "extend"]
    submit(federation, names)
    for _ in range(start):
        federation.round()
    for name in order:
        federation.switch(new, name)
        federation.round()
    assert {federation.study(name)["state"] for name in names} == {"running"}
    federation.run()
    assert_as_released(federation, expected, names)
    assert federation.complaints == []


def test_a_new_key_names_the_sites_that_must_upgrade_and_waits(federation, new, expected):
    federation.run()
    federation.switch(new, COORDINATOR, "s1")
    submit(federation, METHODS, throw_away=1)
    for upgraded, left in ([], "s0, s2"), (["s0"], "s2"):
        federation.switch(new, COORDINATOR, *upgraded)
        federation.run()
        for study in map(federation.study, METHODS):
            assert study["state"] == "blocked"
            assert study["error"].startswith(f"site {left} must upgrade to fedlogit ")
            assert "`throw_away`" in study["error"]
    assert federation.audit("s2") == []
    versions = federation.status()["versions"]
    assert versions == {"s0": fedlogit.__version__, "s1": fedlogit.__version__, "s2": "0.1.0"}

    federation.switch(new, "s2")
    federation.run()
    assert_as_released(federation, expected, METHODS, same_course=False)
    assert [line for line in federation.complaints if "must upgrade" not in line] == []


def test_sites_that_upgraded_first_need_no_restart_after_the_coordinator(federation, new, expected):
    federation.switch(new, *FRAMES)
    federation.run()
    assert federation.status("s0")["versions"] == {COORDINATOR: "0.1.0"}
    federation.switch(new, COORDINATOR)
    submit(federation, METHODS, throw_away=1)
    federation.run()
    assert_as_released(federation, expected, METHODS, same_course=False)
    assert federation.status("s0")["versions"] == {COORDINATOR: fedlogit.__version__}
    assert federation.complaints == []
