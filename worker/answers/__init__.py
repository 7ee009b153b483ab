"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.answers import (
    cspml,
    evaluation,
    extend,
    firth,
    glore,
    selection,
    shared_predictions,
)

__all__ = ["cspml", "evaluation", "extend", "firth", "glore", "selection", "shared_predictions"]
