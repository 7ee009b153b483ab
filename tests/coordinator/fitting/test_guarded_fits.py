"""The new kinds of fit under a policy of format 2."""

import polars as pl
import pytest

from support.aimed import PATIENTS, TARGET, Trial

PID = pl.col("pid")
FRAME = PATIENTS.with_columns(ward=PID // 40, person=PID // 2, falls=PID % 7 // 3, days=1 + PID % 9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("died ~ age + male", {"site_effects": "fixed", "cluster": "ward", "crude": True}),
        ("died ~ age + male + (1 | site)", {"evaluate": True}),
        ("died ~ age + male", {"cluster": "person"}),
        ("falls ~ age + offset(log(days))", {"family": "poisson", "robust": True}),
    ],
)
def test_they_run_with_no_approval(monkeypatch, formula, options):
    trial = Trial(monkeypatch, 2, FRAME)
    assert "consistency" in trial.ask(formula, **options)
    assert trial.latest.state == "finished", trial.told
    assert trial.result(trial.last).sites_with_rows == 3


@pytest.mark.parametrize(
    ("ward", "cause"),
    [
        (pl.when(PID == TARGET).then(0).otherwise(PID // 200), "of fewer than 3 rows"),
        (pl.when(PID == TARGET).then(PID + 1).otherwise(PID), "share their `ward`"),
    ],
    ids=["alone among few clusters", "the only pair"],
)
def test_clusters_cannot_single_out_a_patient(monkeypatch, ward, cause):
    trial = Trial(monkeypatch, 2, FRAME.with_columns(ward=ward))
    totals = trial.ask("died ~ age + sbp + male", cluster="ward")
    assert "likelihood" in totals and "cluster_scores" not in totals
    assert cause in trial.told
