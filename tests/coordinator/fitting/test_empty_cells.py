"""Interactions with a combination that no patient has, and levels that a fit never sees."""

import numpy as np
import polars as pl
import pytest

import fedlogit

FORMULA = "y ~ sex * dx"
#: Patients and deaths. The model is saturated, so it must give back each cell's own risk.
CELLS = {
    ("f", "a"): (60, 15), ("f", "b"): (48, 24), ("f", "c"): (54, 12),
    ("m", "a"): (66, 27), ("m", "b"): (45, 9), ("m", "c"): (51, 30),
}  # fmt: skip


def sites(*empty):
    rows = [
        {"sex": sex, "dx": dx, "y": int(i < deaths)}
        for (sex, dx), (n, deaths) in CELLS.items()
        if (sex, dx) not in empty
        for i in range(n)
    ]
    age = np.random.default_rng(0).normal(60, 10, len(rows))
    frame = pl.DataFrame(rows).with_columns(age=age)
    return {f"s{i}": frame[i::3] for i in range(3)}


@pytest.mark.parametrize(
    ("empty", "aliased"), [(("m", "b"), "b"), (("f", "b"), "b"), (("m", "a"), "c")]
)
def test_the_fit_leaves_out_the_column_that_r_does(empty, aliased, tmp_path):
    found = fedlogit.fit(FORMULA, sites(empty))
    assert list(found.aliased) == [f"sex[T.m]:dx[T.{aliased}]"]
    assert f"No patient has `sex` = `{empty[0]}` with `dx` = `{empty[1]}`" in str(found)
    found.save(tmp_path / "model.json")
    saved = fedlogit.Result.load(tmp_path / "model.json")
    held = {cell: deaths / n for cell, (n, deaths) in CELLS.items() if cell != empty}
    patients = pl.DataFrame(list(held), schema=["sex", "dx"], orient="row")
    assert np.asarray(saved.predict(patients))[:, 0] == pytest.approx(list(held.values()))
    saved.report(tmp_path / "report.html")
    assert "No patient has" in (tmp_path / "report.html").read_text()
    validated = fedlogit.validate(tmp_path / "model.json", sites(empty))
    assert validated.auc == pytest.approx(found.auc, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"crude": True, "robust": True},
        {"firth": True},
        {"site_effects": "fixed"},
        {"family": "gaussian"},
        {"cross_validate": "sites"},
        {"policy": {"min_cell": 3}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_go_with_an_empty_cell(options):
    found = fedlogit.fit("y ~ age + sex * dx", sites(("m", "b")), **options)
    assert list(found.aliased) == ["sex[T.m]:dx[T.b]"]
    assert not any("was not" in warning for warning in found.warnings)


def test_a_slope_within_the_empty_cell_is_left_out_too():
    found = fedlogit.fit("y ~ age * sex * dx", sites(("m", "b")), evaluate=False)
    assert list(found.aliased) == ["sex[T.m]:dx[T.b]", "age:sex[T.m]:dx[T.b]"]


@pytest.mark.parametrize("options", [{"impute": 2}, {"method": "explorer"}])
def test_a_study_that_cannot_do_without_it_names_the_combination(options):
    with pytest.raises(fedlogit.InputError, match="no patient has `sex` = `m` with `dx` = `b`"):
        fedlogit.fit(FORMULA, sites(("m", "b")), **options)


def test_an_empty_reference_level_is_named():
    variables = {"dx": {"levels": ["a", "b", "c"]}}
    with pytest.raises(fedlogit.InputError, match="no complete row has `dx` = `a`"):
        fedlogit.fit("y ~ dx", sites(("m", "a"), ("f", "a")), variables=variables)


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_only_one_fold_has_is_named(level):
    frames = sites()
    frames |= {name: frames[name].filter(pl.col("dx") != level) for name in ("s1", "s2")}
    found = fedlogit.fit("y ~ dx", frames, cross_validate="sites")
    assert f"only one fold has patients with `dx` = `{level}`" in " ".join(found.warnings)
