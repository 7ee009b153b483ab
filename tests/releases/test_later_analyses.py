"""An analysis that version 0.2.0 lacks."""

import pytest

from fedlogit.common.errors import PolicyError
from fedlogit.common.studies import features
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy

USUAL, LATER = Study(formula="y ~ x"), Study(formula="y ~ x", seed=7)


@pytest.fixture(autouse=True)
def later_analysis(monkeypatch):
    monkeypatch.setitem(features.LATER_ANALYSES, "the seventh seed", lambda study: study.seed == 7)
    features.offered.cache_clear()
    yield
    features.offered.cache_clear()


def test_it_is_a_feature_that_a_site_must_offer():
    assert features.needed(LATER) - features.needed(USUAL) == {"the seventh seed"}
    assert "the seventh seed" in features.offered()


def test_only_format_2_refuses_it_and_names_the_way_out():
    Policy(format=1).check_study(LATER, [])
    Policy(format=2).check_study(USUAL, [])
    with pytest.raises(PolicyError, match=r"the seventh seed.*policy upgrade HOME --format 3"):
        Policy(format=2).check_study(LATER, [])
