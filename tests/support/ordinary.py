"""A dozen ordinary models of each reference data set, which no guard may get in the way of."""

from dataclasses import dataclass, field

import polars as pl

from fedlogit.common.formulas.formula import parse
from support.data import shared


@dataclass(frozen=True)
class DataSet:
    file: str
    #: The column that names the sites, or the rows at the first of two.
    split: str | int
    formulas: list[str]
    variables: dict = field(default_factory=dict)

    def sites(self):
        frame = shared(self.file)
        if self.file == "mammography":
            frame = frame.with_columns(recent=(pl.col("ME") != "Never").cast(int))
        if isinstance(self.split, int):
            return {"a": frame[: self.split], "b": frame[self.split :]}
        return {f"s{i}": rows for i, rows in enumerate(frame.partition_by(self.split))}


def _models(outcome, *sides):
    return [side if "~" in side else f"{outcome} ~ {side}" for side in sides]


DATA_SETS = {
    "heart": DataSet(
        "heart_disease",
        "site",
        _models(
            "disease",
            "age + sex + C(cp)",
            "age + sex + C(cp) + thalach + exang + oldpeak",
            "age*sex + C(cp)",
            "I((age - 55) / 10) + sex + I(trestbps / 10)",
            "age + I(age^2) + sex",
            "I(age >= 65) + sex + C(cp)",
            "log(thalach) + sex*exang",
            "I(trestbps >= 140) + I(age >= 65) + sex",
            "age + sex*C(cp)",
            "age + C(restecg) + exang",
            "I(thalach < 120) + age + sex",
            "oldpeak*exang + age",
        ),
        {"cp": {"levels": [1, 2, 3, 4]}, "restecg": {"levels": [0, 1, 2]}},
    ),
    "pancreas": DataSet(
        "pancreas",
        71,
        _models(
            "status",
            "ca199 + ca125",
            "ca199",
            "ca125",
            "log(ca199)",
            "log(ca199) + log(ca125)",
            "log(ca199)*log(ca125)",
            "I(ca199 > 37)",
            "I(ca199 > 37) + I(ca125 > 35)",
            "ca199*ca125",
            "I(ca199 / 100) + I(ca125 / 10)",
            "sqrt(ca199) + log1p(ca125)",
            "log(ca199) + ca125 + I(ca125^2)",
        ),
    ),
    "uis": DataSet(
        "uis",
        "site",
        _models(
            "dfree",
            "age + beck + C(ivhx) + ndrugtx + race + treat",
            "age + treat",
            "age*treat + race",
            "age + I(age^2) + treat",
            "age + log1p(ndrugtx) + treat",
            "I(age >= 40) + C(ivhx) + treat",
            "I(beck >= 20) + race + treat",
            "race*treat + age",
            "C(ivhx)*treat + age",
            "I(age / 10) + sqrt(beck)",
            "age*ndrugtx + C(ivhx)",
            "I(ndrugtx > 0) + age + race",
        ),
        {"ivhx": {"levels": [1, 2, 3]}},
    ),
    "edinburgh": DataSet(
        "edinburgh_mi",
        627,
        _models(
            "mi",
            "pain_left_arm + pain_right_arm + nausea + hypoperfusion + st_elevation + new_q_waves"
            " + st_depression + t_wave_inversion + sweating",
            "st_elevation",
            "st_elevation + st_depression",
            "pain_left_arm*pain_right_arm",
            "nausea*sweating + st_elevation",
            "st_elevation + new_q_waves + t_wave_inversion",
            "hypoperfusion + sweating",
            "st_depression*sweating",
            "(pain_left_arm + nausea + sweating)^2",
            "st_elevation + nausea + hypoperfusion",
            "t_wave_inversion*pain_left_arm",
            "new_q_waves + st_depression + sweating",
        ),
    ),
    "mammography": DataSet(
        "mammography",
        206,
        _models(
            "recent",
            "SYMPT + PB + HIST + BSE + DECT",
            "PB",
            "HIST + BSE",
            "PB*HIST",
            "PB + I(PB^2)",
            "log(PB) + SYMPT",
            "I(PB > 8) + HIST + BSE",
            "SYMPT + DECT",
            "PB*SYMPT",
            "I(PB - 5) + BSE",
            "SYMPT + HIST",
            "PB*BSE + HIST",
        ),
        {
            "SYMPT": {"levels": ["Strongly Disagree", "Disagree", "Agree", "Strongly Agree"]},
            "DECT": {"levels": ["Very likely", "Somewhat likely", "Not likely"]},
            **{name: {"levels": ["No", "Yes"]} for name in ("HIST", "BSE")},
        },
    ),
    "gusto": DataSet(
        "gusto",
        "regl",
        _models(
            "day30",
            "age + sex + pulse + sysbp + dia + ant + htn",
            "age + Killip + sysbp + pulse + miloc",
            "age*sex + Killip",
            "age + I(age^2) + sex",
            "I(age >= 75) + I(sysbp < 100) + I(pulse > 100)",
            "log(weight) + height + age",
            "I(age / 10) + I(sysbp / 10)",
            "Killip*sex + age",
            "age + sho + hyp + hrt",
            "age*Killip",
            "ste + miloc + age",
            "I(age >= 65)*dia + sex",
        ),
        {
            "sex": {"levels": ["male", "female"]},
            "Killip": {"levels": ["I", "II", "III", "IV"]},
            "miloc": {"levels": ["Inferior", "Anterior", "Other"]},
        },
    ),
}


def series(name, *, complete_cases=True):
    """The keys of each study. With `complete_cases`, all are on the same rows."""
    data = DATA_SETS[name]
    used = sorted({column for formula in data.formulas for column in parse(formula).predictors})
    shared_keys = {"variables": data.variables, "complete_cases": used if complete_cases else ()}
    return [{"formula": formula, **shared_keys} for formula in data.formulas]


#: The most exchanges for each data set's `target_model`, evaluated and under the default policy.
EXCHANGE_TARGETS = {"gusto": 8, "uis": 8, "heart": 9, "edinburgh": 9, "pancreas": 12}


def target_model(name):
    large = "day30 ~ age*sex + Killip + sysbp + pulse + miloc + pmi + height + weight + smk + tx"
    return large if name == "gusto" else DATA_SETS[name].formulas[0]
