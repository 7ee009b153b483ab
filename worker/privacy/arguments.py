"""A request's arguments, checked before any row is touched.

NumPy would take many other things, and whether it then raised an error would depend on the rows.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.errors import FedlogitError


def _is_number(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def _is_array(value: Any, *shape: int) -> bool:
    typed = type(value) is np.ndarray and value.dtype == np.float64
    return typed and value.shape == shape and bool(np.isfinite(value).all())


def _are_edges(value: Any) -> bool:
    """Among unsorted edges, where a search ends could depend on the row before."""
    few = type(value) is np.ndarray and 0 < value.size <= MAX_LEVELS
    return few and _is_array(value, value.size) and bool((value[1:] >= value[:-1]).all())


def check_arguments(arguments: Mapping[str, Any], terms: int) -> None:
    kinds: dict[str, Callable[[Any], bool]] = {
        "scale": lambda value: _is_array(value, terms, terms),
        "beta": lambda value: _is_array(value, terms),
        "edges": _are_edges,
        "variable": lambda value: type(value) is int,
        **dict.fromkeys(["longest", "heaviest", "middle", "half"], _is_number),
        **dict.fromkeys(["squared", "by_class"], lambda value: type(value) is bool),
    }
    if not all(name in kinds and kinds[name](value) for name, value in arguments.items()):
        raise FedlogitError("a request of a private study has a malformed argument")
