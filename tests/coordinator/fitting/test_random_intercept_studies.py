"""Random intercepts from end to end: in a federation, a plan, predictions and the report."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import PolicyError
from fedlogit.common.studies.study import Study
from fedlogit.console.analyses import sentence, what_leaves
from fedlogit.worker.disclosure.policy import Policy
from support.centres import fit
from support.cohorts import by, errors, estimates
from support.simulation import Faults, World
from support.visits import visits

VISITS, LINEAR = visits(), {"family": "gaussian"}
NAMED = VISITS.with_columns(patient=pl.format("MRN-{}", "patient"))


@pytest.mark.parametrize(("outcome", "options"), [("y", {}), ("z", LINEAR)])
def test_in_a_federation_that_crashes_and_has_an_empty_site(outcome, options):
    formula, sites = f"{outcome} ~ x + b + (1 | patient)", by(NAMED, "site")
    sites["empty"] = NAMED[:5].with_columns(patient=None)
    world = World(sites, policy=Policy(format=1, min_rows=0), faults=Faults(crash=0.02), seed=1)
    found = world.outcome(formula, evaluate=False, include=["t > 1"], **options)
    wanted = fit(formula, VISITS.filter(pl.col("t") > 1), **options)
    assert world.crashes and found.group_effects.groups == wanted.group_effects.groups
    assert estimates(found) == pytest.approx(estimates(wanted), abs=1e-8)
    assert "MRN" not in found.model_dump_json()


def test_format_2_refuses_it_and_the_approval_page_describes_it():
    groups, sites = (
        Study(formula="y ~ x + (1 | patient)"),
        Study(formula="z ~ (1 | site)", **LINEAR),
    )
    for study, name in (groups, "intercept for groups"), (sites, "effects in a linear model"):
        with pytest.raises(PolicyError, match=name):
            Policy(format=2).check_study(study, [])
        assert "could be worked out" in " ".join(what_leaves([study], ["a", "b"]))
    assert "chance differences between the groups of patient" in sentence(groups)


def test_predictions_need_no_id_and_the_report_names_the_method(tmp_path):
    found = fedlogit.fit("z ~ rcs(x, 3) * b + (1 | patient)", NAMED, site_column="site", **LINEAR)
    found.save(tmp_path / "model.json")
    found = fedlogit.Result.load(tmp_path / "model.json")
    # Below its first knot, a spline is a straight line.
    predicted = found.predict(pl.DataFrame({"x": [0], "b": [0]}))["prediction"][0]
    assert predicted == pytest.approx(found.params["Intercept"])
    found.report(tmp_path / "report.html")
    text = " ".join((tmp_path / "report.html").read_text().split())
    assert "restricted maximum likelihood" in text and "150 groups" in text
    assert "Satterthwaite" in text and "quadrature" not in text
    assert "REML criterion" in found.summary()


def test_imputation_pools_the_sd_and_keeps_the_degrees_of_freedom_between_groups():
    frame = visits(patients=9, most=60)
    gappy = frame.with_columns(pl.when(pl.int_range(pl.len()) % 12 > 0).then("x"))
    formula = "z ~ x + b + (1 | patient)"
    found = fedlogit.fit(formula, gappy, site_column="site", impute=3, **LINEAR)
    whole = fit(formula, frame, **LINEAR)
    assert found.n == frame.height and found.reml_criterion is None
    assert np.abs((estimates(found) - estimates(whole)) / errors(whole)).max() < 2
    assert found.group_effects.sd == pytest.approx(whole.group_effects.sd, rel=0.1)
    assert found.coefficients[2].df < whole.coefficients[2].df < 8
    assert any("without regard to `patient`" in warning for warning in found.warnings)


def test_a_patient_with_many_rows_does_not_make_a_site_look_odd():
    frame = visits(patients=9, most=60)
    plain, grouped = (
        fedlogit.fit(f"z ~ x + b{term}", frame, site_column="site", **LINEAR)
        for term in ("", " + (1 | patient)")
    )
    assert plain.inconsistent and not grouped.inconsistent


def test_a_plan_is_rehearsed(tmp_path):
    (tmp_path / "plan.toml").write_text(
        'name = "visits"\npurpose = "A test"\n'
        '[analyses.risk]\nformula = "y ~ x + (1 | patient)"\nevaluate = false\n'
        '[analyses.ward]\nformula = "z ~ ward + (1 | ward)"\nfamily = "gaussian"\n'
    )
    found = fedlogit.run(tmp_path / "plan.toml", simulate=True)
    assert [found[name].group_effects.groups for name in ("risk", "ward")] == [400, 400]
