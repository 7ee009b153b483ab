"""The tutorial's files: a simulated heart-attack registry. No real patient is behind any row."""

from pathlib import Path

import numpy as np
import polars as pl

from fedlogit.common.stats.logistic import expit
from fedlogit.demo import follow_up, observational, records

#: Patients, their mean age, and the hospital's own log odds.
HOSPITALS = {
    "city": (2600, 62.0, -0.3),
    "hill": (900, 66.0, 0.35),
    "north": (1500, 64.0, 0.0),
    "river": (1000, 69.0, 0.2),
}

_MODEL = 'formula = "died ~ rcs(age, 4) + sex + systolic + killip + diabetes + log(troponin)"'
_ELIGIBLE = '"age >= 40", "transferred == 0"'
_STUDIES = {
    "table1": [
        'formula = "died ~ age + sex + systolic + killip + diabetes + troponin"',
        f"include = [{_ELIGIBLE}]",
        "describe = true",
    ],
    "paper": [_MODEL, f"include = [{_ELIGIBLE}]", 'site_effects = "fixed"', "crude = true"],
    "develop": [_MODEL, f'include = [{_ELIGIBLE}, "year < 2024"]', 'cross_validate = "rows"'],
    "validate": [
        'validation = "model.json"',
        f'include = [{_ELIGIBLE}, "year >= 2024"]',
        "threshold = 0.2",
    ],
}
_DICTIONARY = """
[variables]
died = { label = "Death within 30 days", levels = ["no", "yes"] }
age = { label = "Age", unit = "years", range = [18, 110] }
sex = { label = "Sex", levels = ["female", "male"] }
systolic = { label = "Systolic pressure", unit = "mmHg" }
killip = { label = "Killip class", levels = ["I", "II", "III"] }
diabetes = { label = "Diabetes", levels = ["no", "yes"] }
troponin = { label = "Troponin", unit = "ng/mL" }
"""
_PLAN = f"""\
name = "mortality"
purpose = "Who dies within 30 days of a heart attack?"

[defaults]
include = ["age >= 40", {{ condition = "transferred == 0", label = "Admitted directly" }}]

[analyses.table1]
{_STUDIES["table1"][0]}
describe = true

[analyses.primary]
{_MODEL}
site_effects = "fixed"
crude = true

[analyses.no_troponin]
like = "primary"
formula = "died ~ rcs(age, 4) + sex + systolic + killip + diabetes"
crude = false
{_DICTIONARY.replace("[variables]", "[defaults.variables]")}"""


def _admissions(n: int, mean_age: float, own: float, seed: int) -> pl.DataFrame:
    """The risk rises faster with age after 65, and care improves in 2024."""
    frame, random = records.patients(n, mean_age, seed), np.random.default_rng([seed, 1])
    age, year = frame["age"].to_numpy(), random.integers(2020, 2026, n)
    killip = frame["killip"].str.len_chars().to_numpy() - 1
    risk = own - 3.1 - 0.6 * (year >= 2024) + 0.01 * (age - 64) + 0.09 * np.maximum(age - 65, 0)
    risk += 0.75 * killip + 0.45 * frame["diabetes"].to_numpy()
    risk += 0.55 * np.log(frame["troponin"].to_numpy()) - 0.018 * (
        frame["systolic"].to_numpy() - 130
    )
    return frame.with_columns(
        diabetes=pl.col("diabetes").replace_strict({0: "no", 1: "yes"}),
        troponin=pl.when(pl.Series(random.random(n) > 0.07)).then("troponin"),
        died=pl.Series(np.where(random.random(n) < expit(risk), "yes", "no")),
        year=pl.Series(year),
        transferred=pl.Series(random.random(n) < 0.08).cast(int),
    )


def hospitals() -> dict[str, pl.DataFrame]:
    return {name: _admissions(*HOSPITALS[name], seed) for seed, name in enumerate(HOSPITALS, 11)}


def write(folder: Path) -> list[Path]:
    studies = {name: "\n".join([*keys, _DICTIONARY]) for name, keys in _STUDIES.items()}
    later = {
        name: follow_up.discharged(*HOSPITALS[name], seed)
        for seed, name in enumerate(HOSPITALS, 21)
    }
    plans = {"mortality": _PLAN, "survival": follow_up.PLAN, "rehabilitation": observational.PLAN}
    written = records.write_files(folder, hospitals(), plans | studies)
    return written + records.write_files(folder / "discharged", later, {})
