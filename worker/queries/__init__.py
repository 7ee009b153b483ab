"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.queries import (
    cox,
    description,
    early,
    evaluation,
    firth,
    flow,
    glore,
    guarded_groups,
    labels,
    random_intercepts,
    sandwich,
    secret,
    selection,
    shared_predictions,
    site_checks,
    site_effects,
)

__all__ = [
    "cox",
    "description",
    "early",
    "evaluation",
    "firth",
    "flow",
    "glore",
    "guarded_groups",
    "labels",
    "random_intercepts",
    "sandwich",
    "secret",
    "selection",
    "shared_predictions",
    "site_checks",
    "site_effects",
]
