"""Passes over a design matrix in blocks that fit the cache, on all cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fedlogit.common.base.schema import Floats

S = TypeVar("S")
T = TypeVar("T")

#: Terms by patients: one array, or an array for each term.
Matrix = Floats | list[Floats]

_THREADS = "fedlogit-rows"

# Fixed, so that the order of summation does not depend on the machine.
_SPAN_VALUES = 2**21
# Smaller blocks would fit a faster cache, but the threads would then queue for the GIL.
_BLOCK_VALUES = 2**19


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix=_THREADS)


if hasattr(os, "register_at_fork"):  # a forked child has none of the pool's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold this while a party runs: BLAS's own threads would fight with ours."""
    limit: AbstractContextManager[object] = _blas().limit(limits=1, user_api="blas")
    return limit


def _block_rows(p: int) -> int:
    """Never a power of two, at which a block's columns would share their cache lines."""
    return 2000 * min(max(_BLOCK_VALUES // (2000 * p), 1), 4)


def spans(x: Matrix) -> list[slice]:
    """Consecutive spans of patients, each worth a thread's while. There is always one."""
    p, n = len(x), len(x[0])
    size = _block_rows(p) * max(_SPAN_VALUES // (p * _block_rows(p)), 4)
    return [slice(start, min(start + size, n)) for start in range(0, max(n, 1), size)]


def in_parallel(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    def unbuffered(item: S) -> T:
        # NumPy copies rows that are shorter than its buffer, which doubles the cost of a block.
        with np.errstate():
            np.setbufsize(1024)
            return work(item)

    # A thread of the pool must not wait for the pool.
    if len(items) < 2 or threading.current_thread().name.startswith(_THREADS):
        return list(map(unbuffered, items))
    return list(_pool().map(unbuffered, items))


def over_spans(x: Matrix, work: Callable[[slice], T]) -> list[T]:
    return in_parallel(work, spans(x))


def blocks(x: Matrix, span: slice) -> Iterator[tuple[slice, Floats]]:
    """The rows of each block, and scratch space of its shape."""
    p = len(x)
    size = _block_rows(p)
    scratch = np.empty(p * min(size, span.stop - span.start))
    for start in range(span.start, span.stop, size):
        at = slice(start, min(start + size, span.stop))
        yield at, scratch[: p * (at.stop - start)].reshape(p, -1)


def centred_blocks(x: Matrix, centre: Floats, span: slice) -> Iterator[tuple[slice, Floats]]:
    """Each block is scratch space, which the next one overwrites."""
    for at, space in blocks(x, span):
        if isinstance(x, list):
            for column, middle, out in zip(x, centre.tolist(), space, strict=True):
                np.subtract(column[at], middle, out=out)
        else:
            np.subtract(x[:, at], centre[:, None], out=space)
        yield at, space
