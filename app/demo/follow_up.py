"""The tutorial's survival paper: simulated patients after discharge, and the plan for them."""

import numpy as np
import polars as pl

from fedlogit.demo import records

PLAN = """\
name = "survival"
purpose = "Does cardiac rehabilitation go with longer survival after a heart attack?"

[defaults.variables]
days = { label = "Time since discharge", unit = "days" }
age = { label = "Age", unit = "years", range = [18, 110] }
killip = { label = "Killip class", levels = ["I", "II", "III"] }
rehab = { label = "Rehabilitation", levels = ["no", "yes"] }

[analyses.curves]
formula = "Surv(days, dead) ~ rehab"
survival = true
times = [365, 1095]

[analyses.adjusted]
formula = "Surv(days, dead) ~ rehab + age + killip + strata(site)"
crude = true
"""


def discharged(n: int, mean_age: float, own: float, seed: int) -> pl.DataFrame:
    """Rehabilitation multiplies the hazard by 0.75, and younger patients get it more often."""
    frame, random = records.patients(n, mean_age, seed), np.random.default_rng([seed, 2])
    age, killip = frame["age"].to_numpy(), frame["killip"].str.len_chars().to_numpy() - 1
    rehab = random.random(n) < np.clip(0.45 - 0.012 * (age - 64), 0.05, 0.95)
    hazard = np.exp(own + 0.05 * (age - 64) + 0.4 * killip) * 0.75**rehab / 5000
    death, last_seen = random.exponential(1 / hazard), random.uniform(200, 2000, n)
    return frame.select("age", "killip").with_columns(
        rehab=pl.Series(np.where(rehab, "yes", "no")),
        days=pl.Series(np.minimum(death, last_seen).astype(int)),
        dead=pl.Series(death < last_seen).cast(int),
        early=pl.Series(death < 181).cast(int),  # Everyone is followed for that long.
    )
