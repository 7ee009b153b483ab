"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.answers import (
    evaluation,
    firth,
    glore,
    secret,
    selection,
    shared_predictions,
)

__all__ = ["evaluation", "firth", "glore", "secret", "selection", "shared_predictions"]
