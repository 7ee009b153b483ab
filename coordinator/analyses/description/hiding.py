"""Which counts to hide, so that no small one can be worked out from those that are shown."""

from collections.abc import Collection, Sequence

import numpy as np

from fedlogit.common.stats.grouping import Ints


def is_small(counts: Ints | int, least: int) -> bool:
    return bool(np.any((np.asarray(counts) > 0) & (np.asarray(counts) < least)))


def hidden_lines(table: Ints, least: int, merged: Collection[int] = ()) -> set[int]:
    """Of a table of counts whose margins are known. The `merged` lines hold several, all hidden.

    Subtraction gives only the sum of the hidden lines. So they take in the smallest of the others
    until they are two or more, and no cell of their sum is small.
    """
    hidden = {i for i, line in enumerate(table) if is_small(line, least)} | set(merged)
    for i in np.argsort(table.sum(axis=1), stable=True).tolist() if hidden else ():
        if len(hidden) + len(merged) > 1 and not is_small(table[list(hidden)].sum(axis=0), least):
            break
        if table[i].any():
            hidden.add(i)
    return hidden


def shown_steps(removed: Sequence[int], least: int) -> list[bool]:
    """Whether the rows before each step of a flow can be shown, given those after the last.

    A step that removes few rows is shown together with the one before it.
    """
    shown, pending = [], 0
    for count in reversed(removed):
        pending += count
        shown.append(not is_small(pending, least))
        pending *= not shown[-1]
    return shown[::-1]
