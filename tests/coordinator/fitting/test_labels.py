"""Sites of a federation whose files label their codes."""

import pandas as pd
import pyreadstat
import pytest

from fedlogit.common.wire.messages import Answer
from fedlogit.common.wire.packing import pack
from support.cohorts import cohort
from support.simulation import World

SEXES = {0: "male", 1: "female"}


def restart_once(world):
    """After the first answer, as a site that only visits does."""
    if world.sent(Answer, "s0") and not world.crashes:
        world.crashes += 1
        world.kill("s0")
        world.data["s0"].replace(world.data["s0"].frame)


def study(tmp_path, *labels, **fields):
    files = {}
    for i, own in enumerate(labels):
        files[f"s{i}"] = tmp_path / f"{i}.dta"
        frame = pd.DataFrame(cohort(150, i).to_dict(as_series=False))
        pyreadstat.write_dta(frame, files[f"s{i}"], variable_value_labels=own and {"x3": own})
    world = World(files)
    world.submit(**fields)
    world.run(meanwhile=lambda: "s0" in world.parties and restart_once(world))
    return world


@pytest.mark.parametrize("variables", [{}, {"x3": {"levels": [0, 1]}}])
def test_swapped_labels_stop_the_study_and_stay_at_the_sites(tmp_path, variables):
    world = study(tmp_path, SEXES, None, {0: "Female", 1: "Male"}, variables=variables)
    assert "same value labels for `x3`, but on different codes" in str(world.record().as_error())
    assert not any(b"male" in pack(seen.message) for seen in world.sent(Answer))


def test_labels_that_agree_pass_and_other_wording_is_a_warning(tmp_path):
    assert study(tmp_path, SEXES, None, {0: "MALE", 1: "Female"}).result().warnings == []
    (warning,) = study(tmp_path, SEXES, None, {0: "Mann", 1: "Frau"}).result().warnings
    assert "value labels for `x3` differ" in warning


def test_imputation_keeps_the_comparison_of_labels(tmp_path):
    world = study(tmp_path, SEXES, None, {0: "Female", 1: "Male"}, impute=2)
    assert "same value labels for `x3`, but on different codes" in str(world.record().as_error())
