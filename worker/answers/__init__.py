"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.answers import evaluation, glore, shared_predictions

__all__ = ["evaluation", "glore", "shared_predictions"]
