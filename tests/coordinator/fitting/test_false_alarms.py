"""Sites that were dealt their patients at random are not told that they differ.

`make simulate` sets FEDLOGIT_DEALS to 200. The few deals of an ordinary run keep the sweep working.
"""

import os
from functools import cache

import numpy as np
import polars as pl
import pytest

import fedlogit
from support.data import shared

DEALS = int(os.environ.get("FEDLOGIT_DEALS", "2"))
#: The share of deals that docs/sites.md allows.
STATED_RATE = 0.005
_MOST_ROWS, _FEWEST_AT_A_SITE = 6000, 30

#: By data set: the outcome, the numeric predictors and the other predictors.
MODELS = {
    "breast": ("rfs", "age nodes pgr er", "meno size hormon"),
    "heart_disease": ("disease", "age trestbps chol thalach oldpeak", "sex exang"),
    "edinburgh_mi": ("mi", "", "pain_left_arm nausea st_elevation sweating"),
    "gusto": ("day30", "age pulse sysbp height weight ste", "sex dia smk"),
    "mammography": ("I(ME == 'Never')", "PB", "HIST BSE"),
    "nhefs": ("death", "age smokeintensity smokeyrs wt71 wt82_71", "sex race qsmk"),
    "opt": ("preterm", "age bmi pd0", "black educ public"),
    "pancreas": ("status", "ca199 ca125", ""),
    "uis": ("dfree", "age beck ndrugtx", "race treat"),
}

_read = cache(shared)


def alarms(seed, policy):
    name = list(MODELS)[seed % len(MODELS)]
    outcome, numeric, others = MODELS[name]
    predictors, random = f"{numeric} {others}".split(), np.random.default_rng(seed)
    frame = _read(name).drop_nulls(predictors)
    frame = frame[random.permutation(len(frame))[:_MOST_ROWS]]
    count = min(random.choice([2, 3, 5, 10]), len(frame) // (2 * _FEWEST_AT_A_SITE))
    spare = len(frame) - count * _FEWEST_AT_A_SITE
    sizes = _FEWEST_AT_A_SITE + random.multinomial(spare, random.dirichlet([1] * count))
    frame = frame.with_columns(dealt=pl.Series(np.repeat(np.arange(count), sizes)))
    # Everybody meets these conditions, which have the columns compared as they were read too.
    include = [f"{column} > -1000" for column in numeric.split()]
    found = fedlogit.fit(
        f"{outcome} ~ {' + '.join(predictors)}", frame,
        site_column="dealt", include=include, policy=policy, evaluate=False,
    ).to_dict()  # fmt: skip
    assert found["sites_with_rows"] == count
    told = (w for w in found["warnings"] if "looks unlike" in w or "differs between sites" in w)
    return [f"{name}, seed {seed}, sites of {sizes}: {warning}" for warning in told]


@pytest.mark.parametrize("policy", [None, {"format": 2}], ids=["no policy", "format 2"])
def test_random_deals_raise_no_alarm_beyond_the_stated_rate(policy):
    raised = [found for seed in range(DEALS) if (found := alarms(seed, policy))]
    print(f"{len(raised)} of {DEALS} deals raised an alarm", *raised, sep="\n")
    assert len(raised) <= STATED_RATE * DEALS
