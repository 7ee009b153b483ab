"""The tutorial's observational paper: a plan for the patients of the survival paper."""

PLAN = """\
name = "rehabilitation"
purpose = "How many deaths would rehabilitation for everyone prevent?"

[defaults.variables]
days = { label = "Time since discharge", unit = "days" }
early = { label = "Death within 180 days" }
age = { label = "Age", unit = "years", range = [18, 110] }
killip = { label = "Killip class", levels = ["I", "II", "III"] }
rehab = { label = "Rehabilitation", levels = ["no", "yes"] }

[analyses.main]
formula = "early ~ age + I(age^2) + killip"
effect = true
treatment = "rehab"
estimator = "doubly-robust"
site_effects = "fixed"

[analyses.overlap]
like = "main"
estimator = "weighting"
estimand = "overlap"

[analyses.over-time]
formula = "Surv(days, dead) ~ age + I(age^2) + killip + strata(site)"
effect = true
treatment = "rehab"
times = [365, 1095]
"""
