"""How close both methods come to their references, on the data in ../shared/data."""

import numpy as np
import polars as pl

import fedlogit
from support.cohorts import by, dealt, distance, errors, estimates, pooled
from support.data import everything, shared
from support.ordinary import target_model
from support.sampler import sampled_posterior

from rig import Figures


def measure() -> Figures:
    pancreas, edinburgh, gusto, uis = map(shared, ("pancreas", "edinburgh_mi", "gusto", "uis"))
    heart = shared("heart_disease").drop_nulls(["thalach", "exang", "oldpeak"])
    screened = shared("mammography").with_columns(ever=(pl.col("ME") != "Never").cast(int))
    cases = {
        "pancreas": (everything(pancreas, "status"), dealt(pancreas, 2)),
        "Edinburgh": (everything(edinburgh, "mi"), dealt(edinburgh, 8)),
        "heart": ("disease ~ age*sex + C(cp) + thalach + exang + oldpeak", by(heart, "site")),
        "UIS": ("dfree ~ age + beck + C(ivhx) + ndrugtx + race + treat + site", by(uis, "site")),
        "mammography": ("ever ~ SYMPT + PB + HIST + BSE + DECT", dealt(screened, 3)),
        "GUSTO": (target_model("gusto"), by(gusto, "regl")),
    }
    figures = {}
    for name, (model, sites) in cases.items():
        frame = pl.concat(sites.values())
        mle, glore = pooled(model, frame), fedlogit.fit(model, sites, evaluate=False)
        explorer = fedlogit.fit(model, sites, method="explorer", evaluate=False)
        beta, history = estimates(explorer), explorer.posterior.history
        close = [np.mean((np.array(each.estimates) - beta) ** 2) < 1e-8 for each in history]
        figures |= {
            f"{name}: GLORE rounds": glore.rounds,
            f"{name}: GLORE, SEs from statsmodels": distance(glore, mle),
            f"{name}: EXPLORER rounds to a squared error of 1e-8": close.index(True) + 1,
            f"{name}: EXPLORER, SEs from the MLE": np.abs(
                (beta - estimates(glore)) / errors(glore)
            ).max(),
        }
        if name in ("pancreas", "Edinburgh"):
            mean, sd = sampled_posterior(model, frame, None)
            figures[f"{name}: EXPLORER, SDs from the sampler"] = np.abs((beta - mean) / sd).max()
            figures[f"{name}: EXPLORER's SD / the sampler's, least"] = (errors(explorer) / sd).min()
    return figures
