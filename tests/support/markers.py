"""Small studies of a new marker `b` beside `x` and a 0/1 group `g`."""

import numpy as np
import polars as pl
from scipy.special import expit

from fedlogit.common.studies.study import Study
from support.direct import run_directly

FORMULA = "y ~ x + g + b"


def typed(formula, estimates, **more):
    """Rounded as in print. The draws are keyed by these digits, so a last bit would change them."""
    rows = [{"term": term, "estimate": round(float(value), 5)} for term, value in estimates.items()]
    return {"formula": formula, "coefficients": rows, **more}


def additive(x, g, b):
    return -0.6 + 0.5 * x + 0.4 * g + 0.8 * b


def patients(n, seed=0, eta=additive, family="binomial", marker=lambda r, x: r.normal(0.3 * x)):
    random = np.random.default_rng(seed)
    x, g = random.normal(size=n), 1.0 * (random.random(n) < 0.5)
    b = marker(random, x)
    mean = eta(x, g, b)
    y = random.normal(mean) if family == "gaussian" else 1.0 * (random.random(n) < expit(mean))
    return pl.DataFrame({"y": y, "x": x, "g": g, "b": b})


def published(family="binomial", **options):
    """Y on `x` and `g`, from so many patients that it is as good as true."""
    study = Study(formula="y ~ x + g", family=family)
    return printed(run_directly(study, patients(100_000, 99, family=family, **options).to_dict()))


def printed(found):
    estimates = {row.term: row.estimate for row in found.coefficients}
    sd = found.residual_sd and round(found.residual_sd, 5)
    return typed(found.formula, estimates, residual_sd=sd)


def extended(frame, formula=FORMULA, *, seed=0, family="binomial", firth=False, **job):
    """On two sites, without the masks."""
    study = Study(formula=formula, family=family, seed=seed, firth=firth, extend=job)
    return run_directly(study, frame[::2].to_dict(), frame[1::2].to_dict())


def all_binary():
    """Rows, an external model, and the paper's closed form (Table 8) for endless synthetic rows."""
    counts = np.array([[[70, 30], [25, 35]], [[45, 40], [20, 75]]])  # by x, y, b
    x, y, b = np.indices(counts.shape).reshape(3, -1).repeat(counts.ravel(), axis=1)
    external = {"Intercept": -0.45, "x": 0.55}
    share = counts / counts.sum(axis=2, keepdims=True)
    logit = np.log(share[:, 1] / share[:, 0]) + np.cumsum(list(external.values()))[:, None]
    (l00, l01), (l10, l11) = logit
    gamma = np.array([l00, l10 - l00, l01 - l00, l11 - l10 - l01 + l00])
    return pl.DataFrame({"y": y, "x": x, "b": b}), typed("y ~ x", external), gamma


def gusto(frame):
    """A model from half of the regions, and 600 patients at three sites from the others."""
    frame = frame.with_columns(male=(pl.col("sex") == "male").cast(int))
    sample = frame.filter(pl.col("regl") > 8)[::30][:600]
    return frame.filter(pl.col("regl") <= 8), sample
