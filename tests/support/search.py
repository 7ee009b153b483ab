"""A seeded search for studies that run unattended and let one row be solved for.

The analyst is taken to know each patient's number, ward and sex, and to be after another column.
The judge knows nothing of the guard. It writes down every linear equation in that column which
the opened totals give, and looks for a row that they determine.
"""

import random
from contextlib import suppress

import numpy as np
import polars as pl
from pytest import MonkeyPatch
from scipy.special import expit

from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support.aimed import patients
from support.simulation import World
from support.totals import record_totals

ROWS = 90
KNOWN = {"pid", "day", "ward", "male"}
FRAME = patients(ROWS, first=1).with_columns(
    day=(pl.col("pid") * 37) % 91, ward=(pl.col("pid") ** 2 // 700).clip(upper_bound=9)
)
#: A row is solved for when the equations leave this little of it unknown.
_LEFT = 0.01


class Analyst:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.target = self.random.choice([1, 2, 3, ROWS - 1, ROWS, *range(4, ROWS, 6)])
        self.family = self.random.choice(["gaussian", "gaussian", "binomial"])

    def near(self):
        return self.target + self.random.choice([-3, -2, -1, -1, 0, 0, 0, 1, 1, 2, 3, 9])

    def factor(self):
        pick, t = self.random.choice, self.near()
        x, sign = pick(["pid", "pid", "pid", "day"]), pick(["<", "<=", ">", ">="])
        plain = [
            *[f"I({x} {sign} {t})"] * 6,
            *("male", "ward", "I(ward^2)", f"I(ward {sign} {pick(range(10))})"),
            *(x, f"I(({x} - {t}) / 10)", f"I(({x} - {t})^2)", f"I(({x} - {t})^3)"),
            *(f"log({x} + {pick([0, 0.001, 1])})", f"sqrt({x})", f"I({x} != {t})"),
        ]
        steep = [
            *(f"I(5 + ({x} == {t}))", f"I(1 / (1e-9 + ({x} - {t})^2))", f"exp({x} / 2)"),
            *(f"I({x}^40)", f"log(({x} - {t})^2 + 1e-200)", f"I({x} * 1e-20)"),
            f"I({x} / {2 * t + 7} + 9007199254740992 - 9007199254740992)",
        ]
        return pick(steep if self.random.random() < 0.08 else plain)

    def study(self):
        pick = self.random.choice
        terms = [
            pick(["*", "*", ":"]).join(self.factor() for _ in range(pick([1, 1, 1, 2, 2, 3])))
            for _ in range(pick([1, 1, 2, 3]))
        ]
        outcome = "sbp" if self.family == "gaussian" else "died"
        fields = {"formula": f"{outcome} ~ {' + '.join(terms)}", "family": self.family}
        if self.random.random() < 0.4:
            span = pick([(1, self.near()), (self.near(), ROWS), (self.target - 30, self.near())])
            entry = pick(
                [{"range": sorted(span), "out_of_range": "missing"}] * 3
                + [{"missing": [pick([self.target, 9, 77, 88])]}]
            )
            column = pick(["pid", "pid", "day"])
            fields |= {"variables": {column: entry}, "complete_cases": [column]}
        if self.family == "binomial" and self.random.random() < 0.3:
            slope = pick([0.02, 0.3, 2, 8, 50])
            terms = [("Intercept", 0.3 - slope * self.target), ("pid", slope)]
            typed = [{"term": term, "estimate": estimate} for term, estimate in terms]
            model = {"formula": "died ~ pid", "coefficients": typed}
            fields |= {"formula": "died ~ pid", "validation": model}
        return fields


def equations(study, beyond_profile):
    """A row of weights for each total of the outcome that the study opens."""
    columns = {name: FRAME[name].to_numpy().astype(float) for name in KNOWN}
    used = np.ones(ROWS, bool)
    for name, entry in study.variables.items():
        low, high = entry.range or (-np.inf, np.inf)
        values, codes = columns[name], np.array(entry.missing, float)
        used &= (values >= low) & (values <= high) & ~np.isin(values, codes)
    if not beyond_profile:
        return [used * 1.0]
    if study.validation:  # the calibration's score, and the squared error
        intercept, slope = (row.estimate for row in study.validation.coefficients)
        return [used * w for w in (1.0, columns["pid"], expit(intercept + slope * columns["pid"]))]
    kept = {name: values[used] for name, values in columns.items()}
    weights = np.zeros((len(Design(study.parsed, {}, study.family).names), ROWS))
    weights[:, used] = Design(study.parsed, {}, study.family).matrix(kept, int(used.sum()))
    return list(weights)


def solved_rows(weights):
    table = np.array([row / np.abs(row).max() for row in weights if row.any()]).reshape(-1, ROWS)
    _, sizes, directions = np.linalg.svd(table, full_matrices=False)
    leverage = (directions[sizes > 1e-10] ** 2).sum(axis=0)
    return np.flatnonzero(leverage > 1 - _LEFT) + 1


def search(seed, policy_format, length=4):
    """One analyst's series. Returns the studies that ran, and the patients that they give away."""
    analyst, ran, weights = Analyst(seed), [], []
    # Dealt in turn, so that no range leaves a site without rows.
    sites = {f"s{i}": FRAME.gather_every(2, i) for i in range(2)}
    world = World(
        sites,
        policy=Policy(format=policy_format, min_rows=1, not_record_numbers=["pid", "day"]),
        seed=seed,
    )
    with MonkeyPatch.context() as patch:
        opened = record_totals(patch)
        for number in range(length):
            fields = analyst.study()
            opened.clear()
            with suppress(InputError):
                world.submit(name=f"m{number}", evaluate=False, **fields)
                world.run()
            if functions := {ask.function for ask, _ in opened}:
                ran.append(fields)
                weights += equations(Study(**fields), any("profile" not in f for f in functions))
    return ran, solved_rows(weights).tolist()
