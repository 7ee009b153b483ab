"""The studies that read a patient from exact totals, run with noise."""

from contextlib import suppress

import numpy as np
import polars as pl
import pytest

from fedlogit.common.errors import FitError, InputError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.privacy.accounting import UNIT, rho_of, site_scale
from fedlogit.common.studies.study import Study
from fedlogit.worker.privacy import release
from support.aimed import TARGET, patients
from support.direct import run_directly, site_of
from support.private import seeded_noise

FRAME, EPSILON = patients(3000), 4
RANGES = {"pid": (1000, 4000), "sbp": (60, 250), "age": (18, 100), "male": (0, 1)}
VARIABLES = {name: {"range": ends} for name, ends in RANGES.items()}
HIM = f"(pid == {TARGET})"


def only(entry):
    return {"variables": VARIABLES | {"pid": entry}, "complete_cases": ["pid"]}


AIMED = [
    (f"died ~ I(5 + {HIM})", {}),
    (f"died ~ I(pid <= {TARGET}) + I(pid < {TARGET})", {}),
    (f"died ~ I(1 / (0.000000001 + (pid - {TARGET})^2))", {}),
    (f"died ~ I(age + 0.001 * sbp * {HIM}) + age", {}),
    (f"died ~ I(1000000 * sbp * {HIM})", {}),
    (f"died ~ I(1 / (pid - {TARGET}))", {}),
    ("died ~ sbp", only({"range": (1000, TARGET), "out_of_range": "missing"})),
    ("died ~ sbp", {"include": [f"pid == {TARGET}"]}),
    ("died ~ sbp + male", {"describe": True}),
    ("died ~ sbp + male", {"describe": True, "include": [f"pid <= {TARGET}"]}),
]


@pytest.mark.parametrize(("formula", "fields"), AIMED)
def test_all_that_is_released_tells_no_more_of_the_target_than_is_stated(
    formula, fields, monkeypatch
):
    """Gaussian releases lose, in all, half the sum of their squared shifts in SDs of the noise."""
    study = Study(formula=formula, **{"variables": VARIABLES, **fields}, epsilon=EPSILON)
    without = site_of(study, FRAME.filter(pl.col("pid") != TARGET).to_dict())
    losses = []

    def watched(site, function, /, share, **arguments):
        seen = []
        with monkeypatch.context() as patch:
            patch.setattr(release, "with_noise", lambda *given: seen.append(given))
            for each in site, without:
                release.noisy_sum(each, function, share, **arguments)
        (one, rho, sites), (other, _, _) = seen
        shift = np.linalg.norm(one.values - other.values)
        assert shift <= UNIT
        losses.append((shift / site_scale(rho, sites)) ** 2 / 2)
        return release.noisy_sum(site, function, share, **arguments)

    monkeypatch.setattr("support.direct.noisy_sum", watched)
    with seeded_noise(), suppress(FitError):
        run_directly(study, FRAME.to_dict())
    assert 0 < sum(losses) <= rho_of(EPSILON, 1e-6)


@pytest.mark.parametrize(
    ("formula", "fields", "name"),
    [
        (f"sbp ~ I(5 + {HIM})", {"family": "gaussian"}, "gaussian"),
        (f"died ~ male + offset(30 * {HIM})", {}, "offset"),
        ("died ~ male", {"method": "explorer"}, "explorer"),
        ("died ~ male", {"weights": "sbp"}, "weights"),
    ],
)
def test_the_other_ways_have_no_private_form(formula, fields, name):
    with pytest.raises(InputError, match=f"epsilon does not go with .*{name}"):
        check_study(Study(formula=formula, variables=VARIABLES, epsilon=1, **fields))
