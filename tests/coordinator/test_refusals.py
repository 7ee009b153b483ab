"""Going on without a site that refuses, and rules that count an aggregated table's patients."""

import polars as pl
import pytest

import fedlogit
from fedlogit import FedlogitError
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Answer
from fedlogit.worker.disclosure.policy import Policy
from support.patients import patients, split
from support.simulation import World

FRAME = patients()
SITES = {"a": FRAME[:150], "b": FRAME[150:300], "c": FRAME[300:]}


def with_a_refuser(version):
    world = World(SITES, policy=Policy(format=version))
    world.policies["c"] = Policy(format=version, allowed_columns=["y", "age"])
    return world


@pytest.mark.parametrize("version", [1, 2])
def test_a_study_may_go_on_without_a_site_that_refuses(version):
    found = with_a_refuser(version).outcome("y ~ age + sbp", skip_refusals=True)
    assert (found.sites, found.n, list(found.refused)) == (["a", "b"], 300, ["c"])
    assert "Site c is left out: refused by policy rule allowed_columns" in found.warnings[0]
    with pytest.raises(FedlogitError, match="site c: refused"):
        with_a_refuser(version).outcome("y ~ age + sbp")


def test_it_waits_if_an_earlier_total_had_that_site():
    world = with_a_refuser(2)
    world.outcome("y ~ age", name="all")
    world.submit("y ~ age + sbp", skip_refusals=True)
    world.run()
    assert "totals of c alone" in str(world.record().waiting)


def test_not_once_a_total_is_open():
    world = World(SITES)
    world.policies["c"] = Policy(max_rounds=1)
    with pytest.raises(FedlogitError, match="site c: refused by policy rule max_rounds"):
        world.outcome("y ~ age", skip_refusals=True, evaluate=False)
    assert len({seen.message.run for seen in world.sent(Answer)}) == 1


def tables(*by):
    return {
        name: rows.group_by("y", *by, maintain_order=True).agg(n=pl.len())
        for name, rows in split(FRAME).items()
    }


@pytest.mark.parametrize("version", [1, 2])
def test_declared_counts_are_patients(version):
    policy = {"format": version, "count_columns": ["N"]}
    found = fedlogit.fit("y ~ sex", tables("sex"), weights="n", policy=policy)
    assert found.params == pytest.approx(fedlogit.fit("y ~ sex", SITES).params)
    for lenient, rule in ({}, "min_rows"), ({"min_rows": 0, "min_cell": 5}, "min_cell"):
        with pytest.raises(FedlogitError, match=rule):
            fedlogit.fit(
                "y ~ sex", tables("sex"), weights="n", policy={"format": version, **lenient}
            )


@pytest.mark.parametrize("version", [1, 2])
def test_a_cell_of_few_patients_is_still_refused(version):
    sites = tables("sex")
    sites["a"] = pl.concat(
        [sites["a"], sites["a"][:2].with_columns(sex=pl.lit("x"), n=pl.col("n") * 0 + 1)]
    )
    with pytest.raises(FedlogitError, match="min_cell"):
        fedlogit.fit(
            "y ~ sex", sites, weights="n", policy={"format": version, "count_columns": ["n"]}
        )


def test_only_the_counts_themselves_are_patients():
    policy = Policy(count_columns=["d", "n"])
    for outcome, counts in ("d, n", 1), ("d, n - d", 1), ("d, 9 * n", 0), ("d, d", 0), ("d, x", 0):
        assert policy.counts_patients(Study(formula=f"cbind({outcome}) ~ a")) == counts
