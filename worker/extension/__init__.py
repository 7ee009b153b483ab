"""A site's work in extending an external model. Importing this offers its functions."""

from fedlogit.worker.extension import answers, cspml

__all__ = ["answers", "cspml"]
