"""What the R package relies on in the command. These tests need no R."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fedlogit
from fedlogit.common.intake.loading import load_model
from fedlogit.results.prediction import predict

MODEL = {
    "formula": "y ~ x",
    "coefficients": [{"term": "Intercept", "estimate": -1}, {"term": "x", "estimate": 2}],
    "covariance": [[9, 0], [0, 0.01]],
}


@pytest.mark.parametrize(
    ("listed", "levels"),
    [(["low", "unused", "high"], ["low", "high"]), (["low", "unused"], ["high", "low"])],
)
def test_a_table_schema_orders_the_levels_and_loses_no_value(tmp_path, listed, levels):
    dose = pd.Categorical(["high", "low", "low", "high", "low", None] * 5)
    frame = pd.DataFrame({"y": np.random.default_rng(1).normal(size=30), "dose": dose})
    table = json.loads(frame.to_json(orient="table", index=False))
    table["schema"]["fields"][1]["constraints"]["enum"] = listed
    (path := tmp_path / "site.json").write_text(json.dumps(table))
    result = fedlogit.fit("y ~ dose", path, family="gaussian", evaluate=False).to_dict()
    assert (result["n"], result["variables"]["dose"]["levels"]) == (25, levels)


def test_the_link_is_exact_where_the_probability_rounds_to_one():
    found = predict(load_model(MODEL), pl.DataFrame({"x": [40.0, None]}), link=True)
    assert found.row(0) == pytest.approx((79, 79 - 5 * 1.959964, 79 + 5 * 1.959964, 5))
    assert found.row(1) == (None,) * 4


def test_the_link_is_refused_with_a_time():
    with pytest.raises(fedlogit.InputError, match="--link does not go with --time"):
        predict(load_model(MODEL), pl.DataFrame({"x": [1.0]}), time=1, link=True)
