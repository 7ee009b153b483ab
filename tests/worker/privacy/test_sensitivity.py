"""One row moves each sum by a unit at most, and the noise hides a unit."""

from dataclasses import replace

import numpy as np
import pytest

from fedlogit.common.errors import FedlogitError
from fedlogit.common.privacy.accounting import UNIT, WHOLE, site_scale
from fedlogit.common.studies.study import Study
from fedlogit.worker.privacy import bounded
from fedlogit.worker.privacy.release import noisy_sum
from fedlogit.worker.queries.registry import FUNCTIONS
from support.direct import answer_at, site_of
from support.private import epsilon_of_shift, least_shift

VARIABLES = {"a": {"range": (-2, 2)}, "b": {"range": (0, 1e6)}, "c": {"levels": ("u", "v", "w")}}
STUDY = {"formula": "y ~ a * c + log(b)", "variables": VARIABLES, "include": ["a > -1.9"]}
ODD = [np.nan, 0.0, -1.0, 2.0, 1e-300, 1e6, 1e300, -1e300]
TERMS = 7


def rows(random, n):
    return {
        "y": random.integers(0, 2, n),
        "a": random.normal(size=n),
        "b": random.lognormal(size=n),
        "c": random.integers(0, 3, n),
    }


def wild(random, *shape):
    values = random.normal(size=shape) * 10.0 ** random.choice([-200, -3, 0, 0, 0, 0, 3, 200])
    return np.where(random.random(shape) < 0.003, random.choice([np.nan, np.inf]), values)


def arguments(function, random):
    """Whatever a coordinator may send."""
    edges, variable = np.sort(random.normal(size=4)), int(random.integers(3))
    one, two = wild(random, 2).tolist()
    at = {"scale": wild(random, TERMS, TERMS), "beta": wild(random, TERMS)}
    at |= {"longest": one, "heaviest": two}
    return {
        "private_flow": {},
        "private_faults": {},
        "private_score": at,
        "private_outliers": at,
        "private_information": at | {"squared": one > 0},
        "private_risks": {"beta": at["beta"], "edges": edges},
        "private_histogram": {"variable": variable, "edges": edges, "by_class": one > 0},
        "private_moments": {"variable": variable, "middle": one, "half": two},
    }[function]


@pytest.mark.parametrize("function", [name for name, each in FUNCTIONS.items() if each.query.noisy])
def test_no_row_and_no_argument_moves_a_sum_by_more_than_a_unit(function):
    random, largest = np.random.default_rng(0), 0
    study = Study(**STUDY, epsilon=1)
    if not FUNCTIONS[function].allowed(study):
        study = Study(**STUDY | {"formula": "y ~ a + c + log(b)"}, epsilon=1, describe=True)
    for _ in range(150):
        table, asked = rows(random, int(random.integers(0, 40))), arguments(function, random)
        extra = rows(random, 1) | {
            name: random.choice(ODD, 1) for name in random.choice(["a", "b"], 1)
        }
        place = random.integers(0, len(table["y"]) + 1)
        more = {name: np.insert(own * 1.0, place, extra[name]) for name, own in table.items()}
        with np.errstate(all="ignore"):
            sums = [answer_at(site_of(study, t), function, **asked) for t in (table, more)]
        largest = max(largest, sum(int(step) ** 2 for step in sums[1].values - sums[0].values))
    assert 0.99 * UNIT**2 < largest <= UNIT**2


@pytest.mark.parametrize(
    ("function", "odd"),
    [
        ("private_risks", {"edges": [None]}),
        ("private_risks", {"edges": np.array([0, 2**62, -(2**63), -(2**62)])}),
        ("private_risks", {"edges": np.array([1.0, 0.0])}),
        ("private_risks", {"edges": np.array([0.0, np.nan, 1.0])}),
        ("private_risks", {"beta": [[0.0] * 5, *[0.0] * (TERMS - 1)]}),
        ("private_score", {"longest": np.ones(5)}),
        ("private_score", {"scale": np.ones((TERMS, TERMS, 5))}),
    ],
)
def test_a_malformed_argument_is_refused_alike_whatever_the_rows(function, odd):
    """NumPy would take these with five rows, or none, and not with others."""
    at = {"beta": np.zeros(TERMS), "edges": np.zeros(1)}
    if function == "private_score":
        at = {"beta": np.zeros(TERMS), "scale": np.eye(TERMS), "longest": 1.0, "heaviest": 1.0}
    for n in 0, 5, 6:
        site = site_of(Study(**STUDY, epsilon=1), rows(np.random.default_rng(1), n))
        assert noisy_sum(site, function, 1, **at)
        with pytest.raises(FedlogitError, match="malformed argument"):
            noisy_sum(site, function, 1, **at | odd)


EPSILON = 8
LINE = Study(formula="y ~ x", variables={"x": {"range": (-1, 1)}}, epsilon=EPSILON)
#: The score of a row at the end of the range is 1000 times the limit, which is no limit at all.
AIMED = {"scale": np.diag([0, 1.0]), "beta": np.zeros(2), "longest": 0.0005, "heaviest": 1e9}


def measured_loss(runs=500):
    """With three sites, for a coordinator that knows one site's noise and all rows but one."""
    others = {"y": [0, 1, 1], "x": [0, 0, 0]}
    samples = []
    for table in others, {"y": [0, 1, 1, 1], "x": [0, 0, 0, 1e9]}:
        sites = [replace(site_of(LINE, own), sites=("a", "b", "c")) for own in (table, others)]
        totals = (
            sum(noisy_sum(site, "private_score", WHOLE, **AIMED)[1] for site in sites)
            for _ in range(runs)
        )
        samples.append(np.fromiter(totals, float))
    return epsilon_of_shift(least_shift(*samples))


def test_the_measured_loss_is_within_the_stated_one():
    assert 1 < measured_loss() <= EPSILON


def test_the_measure_notices_half_the_noise(monkeypatch):
    half = "fedlogit.worker.privacy.noise.site_scale", lambda *given: site_scale(*given) / 2
    monkeypatch.setattr(*half)
    assert measured_loss() > EPSILON


def test_the_measure_notices_no_clipping(monkeypatch):
    def unweighted(site, _):
        return bounded.total(site.rows.x * (site.rows.y - 0.5) / AIMED["longest"])

    monkeypatch.setitem(
        FUNCTIONS, "private_score", replace(FUNCTIONS["private_score"], call=unweighted)
    )
    assert measured_loss(150) <= EPSILON  # the weights are for accuracy alone
    monkeypatch.setattr(bounded, "_clipped", lambda rows, unit: np.rint(rows * unit).astype(int))
    assert measured_loss(300) > EPSILON


def test_the_noise_owes_nothing_to_a_seed():
    site, drawn = site_of(LINE, {"y": [0], "x": [0]}), set()
    for _ in range(3):
        np.random.seed(0)
        drawn.add(tuple(noisy_sum(site, "private_flow", 1000)))
    assert len(drawn) == 3
