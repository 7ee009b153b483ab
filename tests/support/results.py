"""Real results of every kind, on simulated patients, for testing what presents them."""

from functools import cache

import numpy as np
import pandas as pd

import fedlogit
from fedlogit.common.studies.results import StudyResult

FORMULA = "died ~ age*sex + stage + log(marker)"
LINEAR = "pressure ~ age + stage + log(marker)"
TYPED = {
    "formula": "died ~ age + sex",
    "variables": {"sex": {"levels": ["female", "male"]}},
    "coefficients": [
        {"term": "Intercept", "estimate": -3.0},
        {"term": "age", "estimate": 0.045},
        {"term": "sex[T.male]", "estimate": 0.1},
    ],
}
SCRIPT = "<script>document.title='ran'</script>"


def patients(n=600, seed=0):
    random = np.random.default_rng(seed)
    levels = {"sex": ["female", "male"], "stage": ["I", "II", "III"]}
    frame = pd.DataFrame({name: random.choice(among, n) for name, among in levels.items()})
    frame["age"] = random.normal(62, 11, n).round()
    frame["marker"] = random.lognormal(size=n)
    frame["years"] = random.uniform(1, 3, n)
    eta = 0.05 * (frame.age - 70) + 1.1 * (frame.stage == "III") + 0.7 * np.log(frame.marker)
    frame["died"] = (random.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    frame["pressure"] = 130 + 8 * eta + random.normal(0, 9, n)
    return frame


def sites(frame=None, names=("north", "south", "west")):
    frame = patients() if frame is None else frame
    return {name: frame[i :: len(names)] for i, name in enumerate(names)}


def edited(result, **fields):
    return fedlogit.Result(StudyResult(**result.to_dict() | fields))


def _awkward():
    """Names that mean something to browsers, terminals, spreadsheets and plots."""
    frame = patients().rename(columns={"age": "=cost", "marker": "年齢", "years": "$x^$"})
    frame[SCRIPT] = frame.stage.map({"I": "$a_$", "II": "<img src=x>", "III": SCRIPT})
    formula = f"died ~ `{SCRIPT}` + `=cost` + 年齢 + `$x^$`"
    # EXPLORER's report also has names in its plots and in its table of sites.
    result = fedlogit.fit(formula, sites(frame, (SCRIPT, "\u202esouth")), method="explorer")
    return edited(result, study=f"</title>{SCRIPT}", warnings=[f"{SCRIPT} lost \x1b[31mrows."])


def _wide():
    """Over 40 terms, with long names and odds ratios from nearly 1 to beyond any float."""
    random, n = np.random.default_rng(1), 3000
    frame = pd.DataFrame({f"lab_{i}": random.normal(size=n) for i in range(33)})
    frame["left_ventricular_ejection_fraction_" * 3] = random.normal(50, 10, n)
    frame["diagnosis"] = random.choice(
        [f"{c} pneumonia needing ventilation " * 2 for c in "ABCD"], n
    )
    frame["platelets"] = random.normal(250_000, 60_000, n)
    frame["huge"], frame["vanishing"] = random.normal(0, [[1e-2], [1e-4]], (2, n))
    eta = -2 + 3e-6 * frame.platelets + 40 * frame.huge - 3000 * frame.vanishing
    formula = f"died ~ {' + '.join(frame.columns)}"
    frame["died"] = (random.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    return fedlogit.fit(formula, sites(frame))


_MAKERS = {
    "glore": lambda: fedlogit.fit(FORMULA, sites()),
    "gaussian": lambda: fedlogit.fit(LINEAR, sites(), family="gaussian"),
    "firth": lambda: fedlogit.fit(FORMULA, sites(), firth=True),
    "intercept": lambda: fedlogit.fit("died ~ 1", sites()),
    "explorer": lambda: fedlogit.fit(FORMULA, sites(), method="explorer"),
    "select": lambda: fedlogit.select("died ~ age + sex + stage + years", sites()),
    "validation": lambda: fedlogit.validate(TYPED, sites()),
    "synthetic": lambda: fedlogit.extend(
        "died ~ age + sex + pressure", sites(), external=TYPED, replicates=2, imputations=5
    ),
    "cspml": lambda: fedlogit.extend(
        "died ~ age + sex + pressure", sites(), external=TYPED, estimator="cspml"
    ),
    "awkward": _awkward,
    "wide": _wide,
}
KINDS = list(_MAKERS)


@cache
def result_of(kind):
    return _MAKERS[kind]()
