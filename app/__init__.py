"""One regression model from many hospitals' patients, without sharing a record.

Only the names in `__all__` are public.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import (
    BrokerError,
    FedlogitError,
    FitError,
    InputError,
    SeparationError,
)

if TYPE_CHECKING:
    from fedlogit.api import describe, effect, extend, fit, plan, run, select, survival, validate
    from fedlogit.connection import connect
    from fedlogit.results.model_table import side_by_side
    from fedlogit.results.plan_result import PlanResult
    from fedlogit.results.result import Result

__version__ = VERSION

__all__ = [
    "BrokerError",
    "FedlogitError",
    "FitError",
    "InputError",
    "PlanResult",
    "Result",
    "SeparationError",
    "connect",
    "describe",
    "effect",
    "extend",
    "fit",
    "plan",
    "run",
    "select",
    "side_by_side",
    "survival",
    "validate",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> object:
    """NumPy and polars load at first use, so that `fedlogit --help` is quick."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    results = {"Result": ".results.result", "PlanResult": ".results.plan_result"}
    results["side_by_side"] = ".results.model_table"
    module = (results | {"connect": ".connection"}).get(name, ".api")
    return getattr(importlib.import_module(module, __name__), name)


def __dir__() -> list[str]:
    return __all__
