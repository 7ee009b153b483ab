"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.answers import (
    evaluation,
    firth,
    glore,
    guarded_groups,
    sandwich,
    secret,
    selection,
    shared_predictions,
    site_checks,
    site_effects,
)

__all__ = [
    "evaluation",
    "firth",
    "glore",
    "guarded_groups",
    "sandwich",
    "secret",
    "selection",
    "shared_predictions",
    "site_checks",
    "site_effects",
]
