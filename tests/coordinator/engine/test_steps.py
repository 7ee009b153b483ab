"""Steps wait for their inputs, share exchanges, and add their sections in order."""

import numpy as np
import pytest

from fedlogit.common.queries.query import Query, always
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses import analysis
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.analyses.steps import additions, models, opening, standalone
from fedlogit.coordinator.engine.steps import Section, Step, stages
from fedlogit.worker.queries.registry import FUNCTIONS, answers, study_rows
from support.direct import run_directly

RANDOM = np.random.default_rng(0)
TABLES = [{"y": RANDOM.integers(0, 2, 60), "x": RANDOM.normal(size=60)} for _ in range(2)]
STUDY = Study(formula="y ~ x")


class Events(Query[int]):
    name = "events"
    when = always

    def size(self, scope):
        return 1

    def decode(self, total, scope):
        return round(total[0])


def test_an_imputed_study_waits_for_each_input_and_no_longer():
    assert list(stages(analysis.steps_of(Study(formula="y ~ x", impute=2, evaluate=True)))) == [
        [opening.SURVEY, opening.SECRET],
        [opening.PROFILE, opening.SHAPES],
        [models.IMPUTATION, additions.CONSISTENCY, additions.FLOW],
        [additions.ASSESSMENT],
    ]


def test_a_method_that_needs_no_profile_stands_alone():
    assert analysis.steps_of(Study(formula="y ~ x", describe=True)) == [standalone.TABLE]


def test_one_more_step_adds_its_section_in_the_exchanges_of_the_fit(monkeypatch):
    def count(context, inputs):
        events = yield from context.ask(Events())
        return [Section(Remarks(warnings=[f"{events} of {inputs[Profile].rows}"]).added_to)]

    before = run_directly(STUDY, *TABLES)
    monkeypatch.setattr(analysis, "ADDITIONS", [*analysis.ADDITIONS, Step(count, needs=(Profile,))])
    offer = answers(Events, over=study_rows, predictor="none")
    monkeypatch.setitem(FUNCTIONS, "events", None)  # so that it is taken out again afterwards
    offer(lambda site, query: site.rows.y.sum(keepdims=True))
    after = run_directly(STUDY, *TABLES)
    assert after.warnings == [*before.warnings, f"{sum(t['y'].sum() for t in TABLES)} of 120"]
    assert (after.exchanges, after.coefficients) == (before.exchanges, before.coefficients)


def test_a_step_can_neither_take_nor_give_what_it_has_not_declared(monkeypatch):
    def giving(context, inputs):
        yield from ()
        return [inputs[Profile]]

    monkeypatch.setattr(analysis, "ADDITIONS", [Step(giving, needs=(Profile,))])
    with pytest.raises(TypeError, match="gave Profile"):
        run_directly(STUDY, *TABLES)
    monkeypatch.setattr(analysis, "ADDITIONS", [Step(giving)])
    with pytest.raises(KeyError, match="Profile"):
        run_directly(STUDY, *TABLES)
