"""The exchanges of the longest analyses, working ahead and step by step, with no policy."""

from statistics import median

import fedlogit
from support.courses import step_by_step
from support.data import everything, shared

from rig import Figures

SEEDS = range(1, 6)
HEART = "disease ~ age + sex + cp + trestbps + fbs + thalach + exang + oldpeak"
OPT = "preterm ~ group + age + black + educ + public + prevptb + tob + bmi + htn + pd0"
SPLINES = OPT.replace("age", "rcs(age, 4)").replace("bmi", "rcs(bmi, 3)")
LEVELS = {"group": {"levels": ["C", "T"]}, "educ": {"levels": ["8to12", "lt8", "gt12"]}}
FITS = {
    "imputation": (OPT, {"site_effects": "fixed", "impute": 20, "seed": 1}),
    "Firth": (OPT, {"firth": True}),
    "splines": (SPLINES, {"site_effects": "fixed"}),
    "cross-validation": (OPT, {"cross_validate": "rows"}),
    "fixed site effects": (OPT, {"site_effects": "fixed"}),
}


def measure() -> Figures:
    figures: Figures = {}
    opt, edinburgh = shared("opt"), shared("edinburgh_mi")
    by_clinic = {"site_column": "clinic", "variables": LEVELS}
    for name, (formula, options) in FITS.items():
        figures[f"{name}: exchanges"] = fedlogit.fit(formula, opt, **by_clinic, **options).exchanges
        with step_by_step():
            before = fedlogit.fit(formula, opt, **by_clinic, **options)
        figures[f"{name}: exchanges, step by step"] = before.exchanges

    by_hospital = {"site_column": "site", "variables": {"cp": {"levels": [1, 2, 3, 4]}}}
    selections = {
        "heart": (HEART, shared("heart_disease"), by_hospital),
        "OPT": (OPT, opt, by_clinic),
        "Edinburgh": (
            everything(edinburgh, "mi"),
            {"a": edinburgh[:627], "b": edinburgh[627:]},
            {},
        ),
    }
    for name, (formula, rows, options) in selections.items():
        found = [fedlogit.select(formula, rows, seed=seed, **options) for seed in SEEDS]
        with step_by_step():
            wanted = [fedlogit.select(formula, rows, seed=seed, **options) for seed in SEEDS]
        counts = [each.exchanges for each in found]
        figures |= {
            f"select, {name}: exchanges, median (target: at most 18)": median(counts),
            f"select, {name}: exchanges, most": max(counts),
            f"select, {name}: median, step by step": median(each.exchanges for each in wanted),
            f"select, {name}: of {len(SEEDS)} seeds, those with the same choice": sum(
                one.selected == other.selected for one, other in zip(found, wanted, strict=True)
            ),
        }
    return figures
