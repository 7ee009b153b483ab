"""`extend` as its users meet it: forms of external model, errors, policy, and what is sent."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.extension.columns import Columns
from fedlogit.common.extension.imputation import Chain, Imputation, Step
from fedlogit.common.runtime.logic import Command
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Answer, Task
from fedlogit.coordinator.analyses.extension import profile, synthetic
from fedlogit.coordinator.engine import exchange
from fedlogit.coordinator.engine.routine import Ask
from fedlogit.worker.extension.synthetic import Synthetic
from support import simulation
from support.cohorts import dealt, errors, estimates
from support.data import cli
from support.direct import site_of
from support.markers import FORMULA, extended, patients, typed
from support.simulation import Faults, World

ESTIMATES = {"Intercept": -0.53, "x": 0.65, "g": 0.35}
EXTERNAL = typed("y ~ x + g", ESTIMATES)
JOB = {"external": EXTERNAL, "imputations": 5, "replicates": 4}
QUICK = {"imputations": 5, "replicates": 4, "evaluate": False}


def risk(frame):
    return expit(-0.53 + 0.65 * np.asarray(frame["x"]) + 0.35 * np.asarray(frame["g"]))


def worded(frame):
    sex, marker = pl.Series(["female", "male"]), pl.Series(["negative", "positive"])
    return frame.with_columns(g=sex[frame["g"].cast(int)], b=marker[(frame["b"] > 0).cast(int)])


def test_the_command_takes_a_typed_model_and_its_result_predicts_and_reports(tmp_path):
    files = [tmp_path / f"{name}.csv" for name in "ab"]
    for file, frame in zip(files, dealt(worded(patients(400)), 2).values(), strict=True):
        frame.write_csv(file)
    model, saved, report = (tmp_path / name for name in ("m.json", "saved.json", "r.html"))
    estimates = {"(Intercept)": -0.53, "g[T.male]": 0.35, "x": 0.65}
    model.write_text(json.dumps(typed("y ~ x + g", estimates)))
    options = ["--formula", FORMULA, "--external", model, "--save", saved, "--report", report]
    done = cli("extend", *files, *options)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("Direct", "Extended", "Gain", "b[T.positive]"))
    result = json.loads(saved.read_text())
    assert (result["n"], result["method"], result["warnings"]) == (400, "synthetic", [])
    assert sum(group["n"] for group in result["evaluation"]["calibration"]) == 400
    assert result["extension"]["gain"]["g[T.male]"] > 0.4
    assert "Adding b to the external model" in report.read_text()
    assert len(cli("predict", saved, files[0]).stdout.splitlines()) == 201


@pytest.mark.parametrize("method", ["glore", "explorer"])
def test_a_saved_result_is_an_external_model_and_gives_its_size(method):
    large = dealt(worded(patients(3000, 1)), 2)
    model = fedlogit.fit("y ~ x + g", large, method=method, evaluate=False)
    sites = dealt(worded(patients(300)), 2)
    result = fedlogit.extend(FORMULA, sites, external=model, imputations=5, evaluate=False)
    assert result.to_dict()["extension"]["replicates"] == 10
    assert result.to_dict()["extension"]["gain"]["g[T.male]"] > 0.4


def test_a_function_gives_the_result_of_its_column(tmp_path):
    frame = patients(300).with_columns(site=pl.Series([*"ab"] * 150), note=pl.lit("kept"))
    frame[7, "x"], seen = None, []

    def function(rows):
        seen.append(rows)
        return risk(rows)

    options = {"markers": "b", "site_column": "site", **QUICK}
    with_column = frame.with_columns(**{"(external model)": risk(frame)})
    column = fedlogit.extend(FORMULA, with_column, risk_column="(external model)", **options)
    frame.write_csv(tmp_path / "all.csv")
    shuffled_index = pd.DataFrame(frame.to_dict(as_series=False), index=range(900, 0, -3))
    for data in frame, shuffled_index, tmp_path / "all.csv":
        seen.clear()
        result = fedlogit.extend(FORMULA, data, external=function, **options)
        assert result.coefficients == column.coefficients
        assert sorted(map(len, seen)) == [149, 150]
        if hasattr(data, "columns"):
            assert all(type(rows) is type(data) and len(set(rows["site"])) == 1 for rows in seen)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: risk(rows) * 100, r"row \d+: the external function .* outside 0 to 1"),
        (lambda rows: risk(rows) * np.nan, "outside 0 to 1"),
        (lambda rows: np.ones((len(rows), 2)), "one number for each"),
        (lambda rows: "high", "one number for each"),
    ],
)
def test_a_function_must_give_risks(function, message):
    with pytest.raises(InputError, match=message):
        fedlogit.extend(FORMULA, patients(100), external=function, markers="b")


def test_a_column_must_hold_risks():
    frame = patients(100).with_columns(percent=30.0)
    with pytest.raises(InputError, match=r"0 to 1|0 and 1"):
        fedlogit.extend(FORMULA, frame, risk_column="percent", markers="b")


THREE = {"variables": {"b": {"levels": ["low", "middle", "high"]}}}
WRONG = [
    ({"external": typed("y ~ x + g", ESTIMATES | {"z": 1})}, {}, "has no term `z`"),
    ({"external": typed("y ~ x + g", {"x": 1, "g": 1})}, {}, "no coefficient for `Intercept`"),
    ({"external": typed("y ~ x + z", {"x": 1})}, {}, "uses `z`, which the formula lacks"),
    ({"external": EXTERNAL, "markers": ["x", "b"]}, {}, "`x` is not a new marker"),
    ({"external": EXTERNAL, "markers": ["bb"]}, {}, "not among the predictors"),
    ({"external": EXTERNAL, "markers": ["b"]}, {"formula": f"{FORMULA} + z"}, "a marker too"),
    ({"external": EXTERNAL}, {"formula": "y ~ x + g"}, "there is no new marker"),
    ({}, {}, "needs an external model"),
    ({"external": EXTERNAL, "risk_column": "r"}, {}, "not both"),
    ({"risk_column": "r"}, {}, "name each marker"),
    ({"external": EXTERNAL}, {"family": "gaussian"}, "needs the external model's residual SD"),
    ({"external": EXTERNAL, "residual_sd": 1}, {}, "residual_sd needs the gaussian family"),
    (
        {"external": EXTERNAL, "residual_sd": 1},
        {"family": "gaussian", "formula": "log(y) ~ x + g + b"},
        "predicts `y`, but the formula's outcome is `log",
    ),
    ({"external": EXTERNAL}, THREE, "more than two levels"),
    ({"external": EXTERNAL}, {"formula": "y ~ x + g + offset(b)"}, "cannot be in an offset"),
    ({"risk_column": "r", "markers": ["b"], "estimator": "cspml"}, {}, "needs the .* coefficients"),
    ({"external": EXTERNAL, "estimator": "cspml", "replicates": 2}, {}, "takes no replicates"),
]


@pytest.mark.parametrize(("job", "fields", "message"), WRONG)
def test_errors_that_need_no_data_come_before_any_site_is_asked(job, fields, message):
    with pytest.raises(InputError, match=message) as caught:
        World({"a": patients(20)}).submit(**({"formula": FORMULA} | fields), extend=job)
    assert caught.value.exit_status == 2


@pytest.mark.parametrize(("job", "fields", "message"), [WRONG[0], WRONG[3]])
def test_sites_refuse_them_too(job, fields, message, monkeypatch):
    def unchecked(study, roster):
        detail = {"study": study.model_dump(), "sites": list(roster.sites), "run": "1" * 32}
        return Command(action="submit", study=study.name, detail=detail)

    def ask_anyway(context, _):
        yield [Ask("extension_profile", 4, {"chain": Chain(order=(0,))}, "exact")]

    monkeypatch.setattr(simulation, "submission", unchecked)
    monkeypatch.setattr("fedlogit.coordinator.analyses.steps.models.extend", ask_anyway)
    with pytest.raises(InputError, match=f"site s.: .*{message}"):
        World(dealt(patients(100), 2)).outcome(FORMULA, extend=job)


def test_a_seed_repeats_a_run_across_crashes_and_keys_but_never_its_masks():
    sites, fields = dealt(patients(300), 3), {"extend": JOB, "evaluate": False}
    first, second = World(sites), World(sites, faults=Faults(crash=0.02, delay=0.2), seed=2)
    found = first.outcome(FORMULA, seed=5, **fields)
    assert second.outcome(FORMULA, seed=5, **fields).coefficients == found.coefficients
    assert second.crashes > 5
    local = fedlogit.extend(FORMULA, sites, external=EXTERNAL, seed=5, **QUICK)
    assert list(local.coefficients) == found.coefficients
    assert first.outcome(FORMULA, name="again", seed=5, **fields).coefficients == found.coefficients
    assert first.outcome(FORMULA, name="other", seed=6, **fields).coefficients != found.coefficients

    # An answer may be sent again, as the same bytes.
    answers = {(s.sender, s.message.run, s.message.exchange): s.message for s in first.sent(Answer)}
    assert not any(answer.open for answer in answers.values())
    assert len({answer.masked[:32] for answer in answers.values()}) == len(answers)


def test_all_imputations_share_one_request_unless_it_would_not_fit(monkeypatch):
    def requests(world):
        tasks = [seen.message for seen in world.sent(Task) if seen.recipient == "s0"]
        asked = [r for task in tasks for r in task.requests]
        return [len(r.arguments["numbers"]) for r in asked if "numbers" in r.arguments]

    sites, job = dealt(patients(300), 2), JOB | {"imputations": 50}
    whole, split = World(sites), World(sites)
    found = whole.outcome(FORMULA, extend=job, evaluate=False)
    assert requests(whole)[0] == 50
    assert len(requests(whole)) <= 4
    for module in synthetic, exchange:
        monkeypatch.setattr(module, "MAX_PAYLOAD_BYTES", 20 * 15 * 32)
    again = split.outcome(FORMULA, extend=job, evaluate=False)
    assert requests(split)[:3] == [20, 20, 10]
    np.testing.assert_allclose(estimates(again), estimates(found), rtol=1e-10)


def test_a_site_refuses_a_chain_that_repeats_a_marker():
    study = Study(formula=FORMULA, extend=JOB)
    with pytest.raises(FedlogitError, match="each marker once"):
        Columns(study, study_design(study), Chain(order=(0, 0)))


def drawn(frame, external=EXTERNAL, replicates=4, numbers=(0,)):
    site = site_of(Study(formula=FORMULA, extend=JOB | {"external": external}), frame.to_dict())
    plan = Imputation(
        chain=Chain(order=(0,)),
        basis=Basis.identity(5),
        steps=[Step(predictors=[0], binary=False)],
        replicates=replicates,
        stratified=0,
    )
    return next(Synthetic(site, plan).blocks(numbers, np.ones((1, 2)))).y[0, 1:]


def test_any_change_to_the_rows_or_the_external_model_changes_every_draw():
    frame = patients(300)
    other = frame.clone()
    other[0, "b"] += 1e-9
    nearly = typed("y ~ x + g", ESTIMATES | {"g": 0.35001})
    np.testing.assert_array_equal(drawn(frame), drawn(frame))
    assert np.mean(drawn(frame) != drawn(other)) > 0.3
    assert np.mean(drawn(frame) != drawn(frame, nearly)) > 0.3


@pytest.mark.parametrize("asked", [{"replicates": 5}, {"numbers": [5]}])
def test_a_site_makes_only_the_data_sets_of_the_study(asked):
    with pytest.raises(FedlogitError, match="not the study's"):
        drawn(patients(30), **asked)


def test_policy_counts_real_rows_only():
    sites = {"a": patients(200), "b": patients(9, 1)}
    with pytest.raises(FedlogitError, match="min_rows"):
        World(sites).outcome(FORMULA, extend=JOB)


def lone_case(cell):
    """One patient is alone in a cell of `g` by `y`."""
    frame = patients(300, marker=lambda r, x: 1.0 * (r.random(len(x)) < 0.5))
    inside = (pl.col("g") == cell[0]) & (pl.col("y") == cell[1])
    return pl.concat([frame.filter(~inside), frame.filter(inside)[:1]]).sample(fraction=1, seed=0)


@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize("coordinator_checks", [True, False])
def test_a_rare_cell_of_an_imputation_model_is_refused(cell, coordinator_checks, monkeypatch):
    if not coordinator_checks:
        monkeypatch.setattr(profile, "check_pooled", lambda rules, pooled: None)
    world = World(dealt(lone_case(cell), 2))
    with pytest.raises(FedlogitError, match=r"min_cell: .*`g"):
        world.outcome("y ~ x + g * b", extend=JOB)
    answered = {seen.message.exchange for seen in world.sent(Answer)}
    tasks = [seen.message for seen in world.sent(Task) if seen.message.exchange in answered]
    assert "marker_products" not in {r.function for task in tasks for r in task.requests}


def test_an_external_term_that_singles_out_a_patient_is_refused():
    frame = patients(300)
    term = f"I(x > {frame['x'].sort()[-2]:.3f} + 0.001)"
    external = typed(f"y ~ x + g + {term}", ESTIMATES | {term: 100})
    with pytest.raises(FedlogitError, match="min_cell"):
        World(dealt(frame, 2)).outcome(FORMULA, extend={"external": external})


def test_large_and_tiny_units_change_nothing_but_the_units():
    frame = patients(400)
    moved = frame.with_columns(x=2000 + 5 * pl.col("x"), b=1e-7 * pl.col("b") + 1e-4)
    external = typed("y ~ x + g", {"Intercept": -0.53 - 260, "x": 0.13, "g": 0.35})
    job = {"imputations": 200, "replicates": 30, "external_n": 12_000}
    plain, scaled = (
        extended(frame, external=EXTERNAL, **job),
        extended(moved, external=external, **job),
    )
    units = np.array([5, 1, 1e-7])
    assert (
        np.abs((estimates(scaled)[1:] * units - estimates(plain)[1:]) / errors(plain)[1:]).max() < 1
    )
    np.testing.assert_allclose(errors(scaled)[1:] * units, errors(plain)[1:], rtol=0.15)
