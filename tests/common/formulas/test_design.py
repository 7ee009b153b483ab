"""Design matrices, held against formulaic's."""

import itertools
import re
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

from fedlogit.common.errors import DataError, InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import parse
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.study import Study

LEVELS = {"a": ("lo", "mid", "hi"), "b": ("no", "yes"), "c": ("1", "2", "3"), "d": ("p", "q")}
VARIABLES = {name: Variable(levels=levels) for name, levels in LEVELS.items()}


def sample(n):
    random = np.random.default_rng(1)
    columns = {k: random.integers(len(v), size=n).astype(float) for k, v in LEVELS.items()}
    return columns | {name: random.uniform(1, 3, n) for name in ("u", "v", "my w")}


def formulas():
    yield from [
        "u + a + C(c) + u:b",
        "a*b*C(c)*u",
        "(a + b + c + u)^2 - a:b",
        "a:b:c:d",
        "d + c:a + b:d:a:c - 1",
        "I(u**2) + log(v):a + log1p(u) + sqrt(u) + exp(-v) + I(u>2):b",
        "I((u-2)/(v*1e3)) + I(u**-1) + I(-(u+v)) + I(u-(v-.5)) + I((u**v)**2) + I(2.0*u)",
        "`my w`*b + log(`my w`)",
    ]
    terms = ["a", "b", "u", "a:b", "u:a", "b:u", "b:a:u", "c:b:a"]
    for i, chosen in enumerate(itertools.combinations(terms, 3)):
        yield " + ".join(chosen) + " - 1" * (i % 2)


@pytest.mark.parametrize("right", list(formulas()))
def test_names_and_values_are_those_of_formulaic(right):
    columns = sample(60)
    frame = pd.DataFrame(columns)
    for name, levels in LEVELS.items():
        frame[name] = pd.Categorical.from_codes(frame[name].astype(int), levels)
    expected = formulaic.model_matrix(right, frame, context={"log1p": np.log1p, "sqrt": np.sqrt})
    design = Design(parse(f"y ~ {right}"), VARIABLES)
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design.matrix(columns, 60).T, expected.to_numpy(float), rtol=1e-15)
    spans = [list(span) for term, span in expected.model_spec.term_indices.items() if term != "1"]
    assert list(design.term_columns.values()) == spans


def test_a_large_matrix_is_built_in_place():
    n, columns = 600_001, sample(600_001)
    design = Design(parse("y ~ a*I(u^2) + log(v)"), VARIABLES)
    tracemalloc.start()
    matrix = design.matrix(columns, n)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matrix.flags.c_contiguous
    assert peak - matrix.nbytes < columns["u"].nbytes
    np.testing.assert_array_equal(matrix[-1], (columns["a"] == 2) * columns["u"] ** 2)
    assert design.matrix(sample(0), 0).shape == (7, 0)


def test_overrides_replace_a_factor_in_every_term():
    columns, new = sample(70_000), np.linspace(-1, 1, 70_000)
    del columns["u"]
    design = Design(parse("y ~ log(u)*v"), {})
    matrix = design.matrix(columns, 70_000, overrides={"log(u)": new})
    np.testing.assert_array_equal(matrix[[1, 3]], [new, new * columns["v"]])
    with pytest.raises(ValueError, match="not numeric factors"):
        design.matrix(columns, 70_000, overrides={"u": new})


def test_offsets_and_responses():
    columns = sample(10)
    design = Design(parse("I(u > 2) ~ a + offset(v) + offset(log(`my w`))"), VARIABLES)
    np.testing.assert_array_equal(design.offset(columns), columns["v"] + np.log(columns["my w"]))
    np.testing.assert_array_equal(design.response(columns), columns["u"] > 2)
    change = Design(parse("I(u - v) ~ v"), {}, "gaussian")
    np.testing.assert_array_equal(change.response(columns), columns["u"] - columns["v"])
    assert change.offset(columns) is None


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("log(u)", 0),
        ("log(u)", -7.25),
        ("sqrt(u)", -7.25),
        ("I(1 / u)", 0),
        ("exp(u)", 7250),
        ("I(log(u) > 0)", -7.25),
        ("I(1 / (1 / u))", 0),
        ("u", np.inf),
        ("u:I(u / 2)", 1e200),
        ("offset(log(u))", -7.25),
    ],
)
def test_a_value_that_is_not_finite_names_the_term_and_keeps_the_row_at_home(term, value):
    columns, design = sample(70_000), Design(parse(f"y ~ {term}"), {})
    columns["u"][67_000] = value
    with pytest.raises(DataError, match=r"^line 67000: ") as caught:
        design.matrix(columns, 70_000, locate="line {}".format)
        design.offset(columns, "line {}".format)
    assert caught.value.outward == f"an infinite or undefined value in `{term}`"


@pytest.mark.parametrize("index", [-1, 3])
def test_an_index_beyond_the_levels_is_not_the_reference(index):
    with pytest.raises(DataError, match="level that the model does not have"):
        Design(parse("y ~ a"), VARIABLES).matrix({"a": np.array([0.0, index])}, 2)


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("y ~ C(u)", "binomial", "needs the `levels` of `u`"),
        ("y ~ log(c)", "binomial", "cannot use it in arithmetic"),
        ("y ~ offset(c)", "binomial", "cannot use it in arithmetic"),
        ("a ~ u", "binomial", "must have two levels"),
        ("log(u) ~ v", "binomial", "is not binary"),
        ("b ~ u", "gaussian", "used as a number"),
        ("y ~ wide*u", "binomial", "limit of 600"),
        ("y ~ wide:wide2:wide3:wide4", "binomial", "limit of 600"),
        ("y ~ Intercept", "binomial", "two terms would be named `Intercept`"),
    ],
)
def test_impossible_designs(formula, family, cause):
    wide = dict.fromkeys(["wide", "wide2", "wide3", "wide4"], Variable(levels=range(400)))
    with pytest.raises(InputError, match=re.escape(cause)):
        Design(parse(formula), VARIABLES | wide, family)


def test_a_study_needs_each_column_once():
    study = Study(
        formula="y ~ a*u + log(u) + offset(t)",
        variables=VARIABLES,
        weights="w",
        complete_cases=["u", "b", "v", "w"],
        extend={"risk_column": "r"},
    )
    assert [(need.name, need.kind) for need in study_needs(study)] == [
        ("y", "binary"),
        ("a", "categorical"),
        ("u", "numeric"),
        ("t", "numeric"),
        ("w", "weight"),
        ("r", "risk"),
        ("b", "categorical"),
        ("v", "numeric"),
    ]
    gaussian = study_needs(study.model_copy(update={"family": "gaussian"}))
    assert {need.kind for need in gaussian if need.name in "yr"} == {"numeric"}
    with pytest.raises(InputError, match="column of weights"):
        study_needs(Study(formula="y ~ u", weights="U"))


def test_a_models_categories_are_not_read_as_numbers():
    model = {"formula": "y ~ c", "coefficients": [], "variables": VARIABLES}
    with pytest.raises(InputError, match="has levels for `c`"):
        study_design(Study(formula="y ~ c + u", extend={"external": model}))
