"""A site's checks follow from what each query declares, and a query cannot leave that out."""

from dataclasses import replace

import numpy as np
import pytest

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.fitting import Likelihood
from fedlogit.common.queries.imputation import CompleteShares
from fedlogit.common.queries.query import Coefficients, Query, Values, always
from fedlogit.common.queries.view import Fold, View
from fedlogit.common.studies.imputation import Completion
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import pack, unpack
from fedlogit.worker.engine.views import call, sets_asked
from fedlogit.worker.queries import registry
from fedlogit.worker.queries.folds import folds_of
from fedlogit.worker.queries.registry import FUNCTIONS, Asked, answers, study_rows
from support.direct import site_of

SMALLEST = Pooled(rows=100, terms=2, smallest_cell=50, smallest_cell_name="events")
FOLD = Fold(number=1, assignment=0, smallest=SMALLEST)
COMPLETE = Completion(kind="complete")


def query(annotation, **declared):
    own = {"name": "trial", "when": always, "__module__": __name__} | declared
    given = {key: value for key, value in own.items() if value is not None}
    return type("Trial", (Query,), given | {"__annotations__": {"gamma": annotation}})


@pytest.mark.parametrize(
    ("asked", "declared", "fault"),
    [
        (query(int), {"predictor": "none"}, "over"),
        (query(int), {"over": study_rows}, "predictor"),
        (query(int), {"over": None, "predictor": "none"}, "which rows"),
        (query(int), {"over": study_rows, "predictor": "other"}, "which predictor"),
        (query(int, when=None), {"over": study_rows, "predictor": "none"}, "which studies"),
        (query(int, name="profile"), {"over": study_rows, "predictor": "none"}, "taken"),
        (query(Coefficients), {"over": study_rows, "predictor": "none"}, "has coefficients"),
        (query(Coefficients | None), {"over": study_rows, "predictor": "none"}, "has coefficients"),
        (query(Floats), {"over": study_rows, "predictor": "none"}, "must be typed"),
        (query(list[Floats] | None), {"over": study_rows, "predictor": "none"}, "must be typed"),
        (query(list[float]), {"over": study_rows, "predictor": "none"}, "must be typed"),
        (query(Values), {"over": study_rows, "predictor": "fitted"}, "no coefficients"),
        (query(Coefficients), {"over": study_rows, "predictor": "bounded"}, "adds no noise"),
    ],
)
def test_a_query_that_leaves_a_check_open_cannot_be_registered(asked, declared, fault):
    with pytest.raises(TypeError, match=fault):
        answers(asked, **declared)
    assert "trial" not in FUNCTIONS


def test_leverage_is_checked_at_coefficients_of_any_name(monkeypatch):
    monkeypatch.setattr(registry, "FUNCTIONS", {})
    answers(query(Coefficients), over=study_rows, predictor="fitted")(lambda site, query: None)
    assert Asked.read("trial", {"gamma": np.ones(2)}).fitted.tolist() == [1, 1]


def test_every_round_of_fitting_has_its_leverage_checked():
    assert {name for name, each in FUNCTIONS.items() if each.predictor == "fitted"} >= {
        "likelihood", "firth_likelihood", "training_likelihood", "training_firth_likelihood",
        "fixed_likelihood", "marginal_likelihood", "row_scores", "cluster_scores", "site_residual",
        "closing_sums", "completed_firth",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("likelihood", {}),
        ("likelihood", {"beta": [0.0]}),
        ("likelihood", {"beta": np.zeros(1), "fold": 0}),
        ("training_likelihood", {"beta": np.zeros(1), "fold": 0, "deal": 0}),
        ("whole_profile", {"columns": [0]}),
    ],
)
def test_a_request_with_a_missing_or_stray_argument_is_refused(name, arguments):
    with pytest.raises(FedlogitError, match=f"{name} has a malformed argument"):
        Asked.read(name, arguments)


def test_a_view_keeps_its_place_on_the_wire_in_whichever_order_it_was_composed():
    view = View(columns=(0, 2)).then(View(fold=FOLD)).then(View(completed=COMPLETE))
    name, arguments = Likelihood(beta=np.zeros(2)).to_wire(view)
    assert name == "training_likelihood"
    assert list(arguments) == ["completed", "beta", "fold", "deal", "smallest", "columns"]
    assert Asked.read(name, unpack(pack(arguments))).view == view
    _, arguments = CompleteShares(least=3, room=9).to_wire(View(completed=COMPLETE))
    assert arguments == {"completed": None, "least": 3, "room": 9}


def test_a_site_sums_over_a_submodel_without_a_fold_of_the_complete_rows():
    random, n = np.random.default_rng(0), 200
    a, b, y = *random.normal(size=(2, n)), random.integers(0, 2, n)
    a[::4] = np.nan
    study = Study(formula="y ~ a + b", impute=2, cross_validate="rows")
    site, known = site_of(study, {"y": y, "a": a, "b": b}), ~np.isnan(a)
    view = View(completed=COMPLETE, fold=FOLD, columns=(0, 2))
    asked = Asked.read(*Likelihood(beta=np.zeros(2)).to_wire(view))

    held_out = folds_of(replace(site, rows=site.rows.take(known), cache={}), 0) == FOLD.number
    residuals = y[known][~held_out] - 0.5
    score = call(site, asked)[1:3]
    assert score == pytest.approx([residuals.sum(), residuals @ b[known][~held_out]])
    fold = next(rows for rows in sets_asked(site, asked) if "in fold 2" in rows.name)
    assert np.array_equal(np.flatnonzero(fold.members), np.flatnonzero(known)[held_out])
