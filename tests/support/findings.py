"""Findings of every method, with numbers from statsmodels, for testing what presents them."""

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm

from fedlogit.common.results import Findings

LEVELS = {"sex": ["female", "male"], "stage": ["I", "II", "III"]}
FORMULA = "died ~ age*sex + stage + log(marker)"


def patients(n=600, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({name: random.choice(levels, n) for name, levels in LEVELS.items()})
    frame["age"] = random.normal(62, 11, n).round()
    frame["marker"] = random.lognormal(size=n)
    frame["years"] = random.uniform(1, 3, n)
    eta = 0.05 * (frame.age - 70) + 1.1 * (frame.stage == "III") + 0.7 * np.log(frame.marker)
    frame["died"] = (random.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    frame["pressure"] = 130 + 8 * eta + random.normal(0, 9, n)
    return frame


def oracle(formula=FORMULA, family="binomial", frame=None, offset=None):
    y, x = formulaic.model_matrix(formula, patients() if frame is None else frame)
    if family == "gaussian":
        return sm.OLS(y, pd.DataFrame(x)).fit(), x.model_spec
    return sm.GLM(y, pd.DataFrame(x), sm.families.Binomial(), offset).fit(tol=1e-12), x.model_spec


def coefficients(fit, df=None):
    columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *fit.conf_int().T.to_numpy()]
    keys = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    rows = zip(fit.params.index, *columns, strict=True)
    return [dict(zip(keys, row, strict=True), df=df) for row in rows]


def fitted(formula=FORMULA, family="binomial", frame=None, offset=None, **fields):
    fit, _ = oracle(formula, family, frame, offset)
    base = {
        "method": "glore",
        "formula": formula,
        "family": family,
        "n": int(fit.nobs),
        "converged": True,
        "rounds": 4,
        "coefficients": coefficients(fit, fit.df_resid if family == "gaussian" else None),
        "covariance": fit.cov_params().to_numpy().tolist(),
        "variables": {name: {"levels": levels} for name, levels in LEVELS.items()},
        "sites": ["north", "south", "west"],
        "dropped": {"rows": 14, "by_variable": {"marker": 13, "age": None}, "below": 3},
        "shared": ["Masked sums in each round."],
        "aic": fit.aic,
        "df_residual": fit.df_resid,
    }
    if family == "gaussian":
        base |= {"residual_sd": fit.scale**0.5, "deviance": fit.ssr}
    else:
        base |= _logistic(fit)
    return Findings(**base | fields)


def _logistic(fit):
    order = np.argsort(-fit.mu)
    y, risk = fit.model.endog[order], fit.mu[order]
    true, false = (np.append(0, np.cumsum(v) / v.sum()) for v in (y, 1 - y))
    auc, brier = np.trapezoid(true, false), np.mean((y - risk) ** 2)
    groups = np.array_split(np.arange(len(y)), 10)
    return {
        "event": "1",
        "events": int(y.sum()),
        "deviance": fit.deviance,
        "null_deviance": fit.null_deviance,
        "auc": auc,
        "hosmer_lemeshow": {"statistic": 8.036, "df": 8, "p_value": 0.43},
        "iterations": [
            {"round": i, "deviance": fit.deviance + step**2, "decrement": step, "estimates": []}
            for i, step in enumerate([0.9, 0.02, 1e-5, 0], 1)
        ],
        "evaluation": {
            "auc_error_bound": 0.00121,
            "auc_conf_low": auc - 0.04,
            "auc_conf_high": auc + 0.04,
            "brier": brier,
            "scaled_brier": brier / y.var(),
            "calibration_intercept": -1e-12,
            "calibration_slope": 1,
            "roc": [
                {"false_positive_rate": f, "true_positive_rate": t}
                for f, t in zip(false[::5], true[::5], strict=True)
            ],
            "calibration": [
                {"n": len(g), "predicted": risk[g].mean(), "observed": y[g].mean()} for g in groups
            ],
        },
    }


def explorer():
    fits = [oracle(frame=patients()[:n])[0] for n in (200, 200, 400, 600, 600)]
    time = "2031-03-0{}T08:30:00+00:00".format
    history = [
        {
            "version": i,
            "time": time(i),
            "n": int(fit.nobs),
            "estimates": list(fit.params),
            "std_errors": list(fit.bse),
        }
        for i, fit in enumerate(fits, 1)
    ]
    sites = [
        {"site": "north", "state": "current", "updated": time(5), "last_seen": time(6)},
        {"site": "west", "state": "not joined", "updated": None, "last_seen": None},
    ]
    posterior = {"version": 5, "settled": False, "prior": "N(0, 4)", "sites": sites}
    unused = dict.fromkeys(["deviance", "null_deviance", "aic"])
    return fitted(method="explorer", posterior=posterior | {"history": history}, **unused)


def selected():
    steps = [(None, 0.69, True), ("age", 0.64, True), ("stage", 0.61, True), ("sex", 0.612, False)]
    path = [dict(zip(["term", "score", "accepted"], step, strict=True)) for step in steps]
    selection = {"folds": "rows", "fold_count": 5, "score": "log_loss", "forced": [], "path": path}
    return fitted("died ~ age + stage", selected=["age", "stage"], selection=selection)


def extended(method="synthetic"):
    direct, whole = oracle(frame=patients()[:150])[0], oracle()[0]
    synthetic = method == "synthetic"
    extension = {
        "markers": ["marker"],
        "replicates": 8 if synthetic else None,
        "imputations": 50 if synthetic else None,
        "seed": 1,
        "direct": coefficients(direct),
        "direct_firth": False,
        "gain": dict(1 - whole.bse / direct.bse),
        "external_calibration_intercept": 0.12,
        "external_calibration_slope": 0.94,
    }
    return fitted(method=method, extension=extension, iterations=[])


def validated():
    bare = [{"term": row.term, "estimate": row.estimate} for row in fitted().coefficients]
    unused = dict.fromkeys(["covariance", "deviance", "null_deviance", "aic", "df_residual"])
    return fitted(method="validation", coefficients=bare, iterations=[], rounds=0, **unused)


def awkward():
    """Names that mean something to browsers, terminals and plots, and extreme scales."""
    column, levels = "<script>document.title='ran'</script>", ["$a_$", "<img src=x>", "\x1b[2J=1"]
    found = fitted("died ~ stage + age + marker + years").model_dump()
    names = [
        "Intercept",
        *(f"{column}[T.{level}]" for level in levels[1:]),
        "=cost",
        "年齢",
        "$x^$",
    ]
    for row, name, scale in zip(found["coefficients"], names, [1, 1, 1, 1e-7, 1e8, 1], strict=True):
        row["term"] = name
        for key in ("estimate", "std_error", "conf_low", "conf_high"):
            row[key] *= scale
    return Findings(
        **found
        | {
            "formula": f"died ~ `{column}` + `=cost` + 年齢 + `$x^$`",
            "variables": {column: {"levels": levels}},
            "study": "</title><script>",
            "sites": ["<b>north", "\u202esouth"],
            "warnings": ["Site <script>alert(1)</script> lost \x1b[31mmost of its rows."],
        }
    )


KINDS = {
    "glore": fitted,
    "gaussian": lambda: fitted("pressure ~ age + stage + log(marker)", "gaussian"),
    "intercept": lambda: fitted("died ~ 1", evaluation=None, auc=None, hosmer_lemeshow=None),
    "explorer": explorer,
    "select": selected,
    "synthetic": extended,
    "cspml": lambda: extended("cspml"),
    "validation": validated,
    "awkward": awkward,
}
