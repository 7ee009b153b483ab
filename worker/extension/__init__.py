"""A site's work in extending an external model. Importing this offers its functions."""

from fedlogit.worker.extension import answers, cml, cspml

__all__ = ["answers", "cml", "cspml"]
