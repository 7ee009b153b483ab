"""Every pair of options gives the pooled answer or is refused by name, and keeps the data's checks.

A further option takes one row of OPTIONS. The suite runs a seeded share of the pairs that go
together, and `make simulate` runs them all.
"""

import os
import random
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import UNRESTRICTED
from support.cohorts import errors, estimates
from support.simulation import World, _Unsealed

SEXES, OPPOSITE = {0: "male", 1: "female"}, {0: "female", 1: "male"}
ROWS, SITES = 120, 3


@dataclass(frozen=True)
class Option:
    #: What a refusal calls it.
    name: str
    keys: dict = field(default_factory=dict)
    outcome: str = ""
    term: str = ""
    #: How far it may be from the fit at a single site with all the rows, in standard errors.
    within: float = 1e-5
    #: The term that does the work of `keys` at that single site.
    pooled_term: str = ""


OPTIONS = {
    "gaussian": Option("family", {"family": "gaussian"}, outcome="level"),
    "poisson": Option("family", {"family": "poisson"}, outcome="visits"),
    "cox": Option("family", {"family": "cox"}, outcome="Surv(time, y)"),
    "cbind": Option("cbind()", outcome="cbind(y, visits)"),
    "weights": Option("weights", {"weights": "w"}),
    "include": Option("include", {"include": ["z > -1.5"]}),
    "complete_cases": Option("complete_cases", {"complete_cases": ["gappy"]}),
    "spline": Option("rcs", term="rcs(z, c(-1, 0, 1))"),
    "interaction": Option(":", term="v + v:sex"),
    "offset": Option("offset", term="offset(exposure)"),
    "start": Option("start", {"start": "zero"}),
    "firth": Option("firth", {"firth": True}),
    "lasso": Option("penalty", {"penalty": "lasso", "strength": 0.01}),
    "ridge": Option("penalty", {"penalty": "ridge", "strength": 0.1}),
    "fixed": Option("site_effects", {"site_effects": "fixed"}, pooled_term="second + third"),
    # Shrinking the sites' intercepts moves the slopes a little, and so do other random draws.
    "random": Option(
        "site_effects", {"site_effects": "random"}, within=1, pooled_term="second + third"
    ),
    "groups": Option("(1 | ward)", term="(1 | ward)"),
    "impute": Option("impute", {"impute": 2}, term="gappy", within=0.5),
    "auxiliary": Option("impute", {"impute": 2, "auxiliary": ["w"]}, term="gappy", within=0.5),
    "robust": Option("robust", {"robust": True}),
    "cluster": Option("cluster", {"cluster": "family"}),
    "crude": Option("crude", {"crude": True}),
    "subgroups": Option("subgroups", {"treatment": "arm", "subgroups": ["I(v > 0)"]}, term="arm"),
    "contrasts": Option("contrasts", {"contrasts": ["2 * x - sex"]}),
    "threshold": Option("threshold", {"threshold": 0.3, "evaluate": True}),
    "shared": Option("share_predictions", {"share_predictions": True}),
    "folds": Option("cross_validate", {"cross_validate": "rows", "evaluate": True}),
    "select": Option("select", {"select": {"fold_count": 2, "force": ["x", "sex"]}}),
}


class Federation(World):
    keyring = _Unsealed


def study_of(pair, *, pooled=False):
    options = [OPTIONS[name] for name in pair]
    outcome = next((option.outcome for option in options if option.outcome), "y")
    terms, keys = ["x", "sex", *(option.term for option in options)], {"evaluate": False}
    for option in options:
        if pooled and option.pooled_term:
            terms.append("strata(site, second, third)" if "cox" in pair else option.pooled_term)
        else:
            keys |= option.keys
    if "cox" in pair and "impute" in keys:  # Two imputations leave too much to chance.
        keys["impute"] = 6
    if "select" in keys:  # Other folds could choose other terms.
        named = Study(formula=f"y ~ {' + '.join(filter(None, terms))}").parsed.terms
        keys["select"] = keys["select"] | {"force": [term.name for term in named]}
    return {"formula": f"{outcome} ~ {' + '.join(filter(None, terms))}", **keys}


def refusal(pair):
    try:
        check_study(Study(**study_of(pair)))
    except InputError as error:
        return str(error)
    return ""


def can_be_written(pair):
    """A study has one outcome, and each key has one value."""
    one, other = (OPTIONS[name] for name in pair)
    clash = any(other.keys.get(key, value) != value for key, value in one.keys.items())
    return not (clash or (one.outcome and other.outcome))


PAIRS = list(filter(can_be_written, combinations(OPTIONS, 2)))
REFUSED = [pair for pair in PAIRS if refusal(pair)]
ACCEPTED = [pair for pair in PAIRS if pair not in REFUSED]
if os.environ.get("FEDLOGIT_PAIRS") != "all":
    ACCEPTED = random.Random(0).sample(ACCEPTED, 6)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Beside the sites, "opposite" is one with other labels, and "unit" has `x` in another unit."""
    folder, draw, n = tmp_path_factory.mktemp("pairs"), np.random.default_rng(0), ROWS * SITES
    site, (x, z, v, gappy) = np.arange(n) // ROWS, draw.normal(size=(4, n))
    sex = draw.integers(2, size=n)
    eta = 0.3 * x + 0.6 * sex + 0.3 * z - 0.5
    frame = pd.DataFrame({
        "y": 1 * (draw.logistic(size=n) < eta), "level": eta + draw.normal(size=n),
        "visits": draw.poisson(np.exp(eta)), "x": 10 + x,
        "sex": sex, "z": z, "v": v, "gappy": np.where(np.arange(n) % 20, gappy, np.nan),
        "w": draw.integers(1, 3, n), "exposure": draw.normal(0, 0.1, n),
        "ward": np.arange(n) // 6, "arm": np.arange(n) % 2,
        "family": np.arange(n) // 2, "second": 1 * (site == 1), "third": 1 * (site == 2),
        "time": draw.exponential(100 * np.exp(-eta)),
    })  # fmt: skip
    parts = {f"s{i}": frame[site == i] for i in range(SITES)}
    parts |= {"pooled": frame, "opposite": parts["s0"]}
    parts["unit"] = parts["s2"].assign(x=parts["s2"].x * 2.54)
    for name, part in parts.items():
        labels = {"sex": OPPOSITE if name == "opposite" else SEXES}
        pyreadstat.write_dta(part, folder / f"{name}.dta", variable_value_labels=labels)
    return lambda *names: {name: folder / f"{name}.dta" for name in names}


def run(sites, study):
    world = Federation(sites, policy=UNRESTRICTED)
    world.submit(**study)
    world.run()
    return world


def test_a_pair_that_is_refused_is_refused_by_name():
    assert REFUSED
    for pair in REFUSED:
        assert all(OPTIONS[name].name in refusal(pair) for name in pair), (pair, refusal(pair))


@pytest.mark.parametrize("pair", ACCEPTED, ids="+".join)
def test_a_pair_gives_the_pooled_answer_and_keeps_the_checks(pair, files):
    stopped = run(files("opposite", "s1"), study_of(pair)).record().as_error()
    assert "same value labels for `sex`, but on different codes" in str(stopped)

    warned = run(files("s0", "s1", "unit"), study_of(pair)).result()
    assert any("`x` at one site looks unlike" in warning for warning in warned.warnings)

    found = run(files("s0", "s1", "s2"), study_of(pair)).result()
    assert not any("looks unlike" in warning for warning in found.warnings)
    pooled = run(files("pooled"), study_of(pair, pooled=True)).result()
    assert found.n == pooled.n
    terms = [row.term for row in pooled.coefficients]
    theirs = [terms.index(row.term) for row in found.coefficients]
    # With site effects the intercept is no one site's.
    compared = slice(int("cox" not in pair and any(OPTIONS[n].pooled_term for n in pair)), None)
    within = max(OPTIONS[name].within for name in pair)
    for name in {"subgroups", "contrasts"} & {*pair}:
        ours, alone = (
            [(own.coefficient, own.std_error) for own in each.subgroups[0].levels]
            if name == "subgroups"
            else [(own.estimate, own.std_error) for own in each.contrasts]
            for each in (found, pooled)
        )
        assert np.abs(np.subtract(ours, alone)).max() < within * alone[0][1]
    if found.penalty:  # It has no standard errors.
        assert estimates(found) == pytest.approx(estimates(pooled)[theirs], abs=1e-7)
        return
    scale = errors(pooled)[theirs]
    for figures in estimates, errors:
        gaps = np.abs(figures(found) - figures(pooled)[theirs]) / scale
        assert gaps[compared].max() < within
