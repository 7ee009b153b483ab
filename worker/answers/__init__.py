"""The site's half of each analysis. Importing a module offers its functions."""

from fedlogit.worker.answers import glore

__all__ = ["glore"]
