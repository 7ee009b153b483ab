"""Simulated heart-attack admissions at three hospitals. No real patient is behind any row."""

from pathlib import Path

import numpy as np
import polars as pl

from fedlogit.common.errors import InputError
from fedlogit.common.stats.logistic import expit
from fedlogit.results.files import write_whole

FORMULA = "died ~ age + sex + systolic + killip + diabetes"
#: Patients and their mean age.
HOSPITALS = {"north": (900, 64.0), "river": (450, 71.0), "city": (1650, 61.0)}

PLAN = f"""\
name = "mi"
purpose = "Who dies in hospital after a heart attack?"

[defaults.variables]
died = {{ label = "Death" }}
age = {{ label = "Age", unit = "years", range = [18, 110] }}
sex = {{ label = "Sex", levels = ["female", "male"] }}
systolic = {{ label = "Systolic pressure", unit = "mmHg" }}
killip = {{ label = "Killip class", levels = ["I", "II", "III"] }}
diabetes = {{ label = "Diabetes", levels = ["0", "1"], labels = {{ 0 = "no", 1 = "yes" }} }}

[analyses.table1]
formula = "{FORMULA}"
describe = true

[analyses.primary]
formula = "{FORMULA}"

[analyses.over_65]
like = "primary"
include = ["age >= 65"]
"""

STUDY = f"""\
# A study of the simulated records in this folder.
name = "demo"
formula = "{FORMULA}"

[variables.sex]
levels = ["female", "male"]

[variables.killip]
levels = ["I", "II", "III"]

[variables.age]
range = [18, 110]
"""


def patients(n: int, mean_age: float, seed: int) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    age = random.normal(mean_age, 11, n).clip(25, 99).round()
    male = random.random(n) < expit(0.8 - 0.04 * (age - 64))
    diabetes = random.random(n) < 0.2
    killip = np.digitize(random.logistic(size=n) + 0.03 * (age - 64), [1.2, 2.7])
    systolic = random.normal(134 - 9 * killip, 21).round()
    troponin = random.lognormal(1 + 0.3 * killip, 0.9).round(2) + 0.01
    risk = -3.3 + 0.06 * (age - 64) - 0.25 * male - 0.018 * (systolic - 130)
    risk += 0.75 * killip + 0.45 * diabetes + 0.55 * np.log(troponin)
    return pl.DataFrame(
        {
            "record": [f"simulated-{seed}-{number}" for number in range(n)],
            "age": age.astype(int),
            "sex": np.where(male, "male", "female"),
            "systolic": systolic.astype(int),
            "killip": np.array(["I", "II", "III"])[killip],
            "diabetes": diabetes.astype(int),
            "troponin": troponin.round(2),
            "died": (random.random(n) < expit(risk)).astype(int),
        }
    )


def hospitals() -> dict[str, pl.DataFrame]:
    return {name: patients(*HOSPITALS[name], seed) for seed, name in enumerate(HOSPITALS, 1)}


def write(folder: Path) -> list[Path]:
    return write_files(folder, hospitals(), {"plan": PLAN, "study": STUDY})


def write_files(
    folder: Path, frames: dict[str, pl.DataFrame], studies: dict[str, str]
) -> list[Path]:
    files = {folder / f"{name}.csv": frame.write_csv() for name, frame in frames.items()}
    files |= {folder / f"{name}.toml": text for name, text in studies.items()}
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists, and the demo overwrites nothing")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        write_whole(path, text)
    return list(files)
