"""Finds the columns of a study that look like record numbers.

A record number lets an analyst name one patient, in a condition, a cut-off or an offset.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.tables.source import Source

#: Fewer values than this show no pattern. More than the second number add nothing to it.
_FEWEST_VALUES, _MOST_VALUES = 10, 5000
_NEARLY_ALL = 0.9
#: Measurements that were sorted rise too, but some of them are tied.
_RISING = 0.98
#: Measurements of which so many pairs should be equal by chance are never all different.
_EXPECTED_TIES = 15


def why_issued(values: Floats) -> str | None:
    """Why these values, in the file's order, look issued and not measured. None if they do not."""
    values = values[np.isfinite(values)][:_MOST_VALUES]
    n, distinct = len(values), np.unique(values)
    if n < _FEWEST_VALUES or len(distinct) < _NEARLY_ALL * n or (values % 1).any():
        return None
    commonest_step = np.unique(np.diff(distinct), return_counts=True)[1].max()
    # Consecutive numbers that were shared out among sites have gaps, but still no ties.
    crowded = len(distinct) == n and n * (n - 1) / 2 > _EXPECTED_TIES * np.ptp(distinct)
    if commonest_step >= _NEARLY_ALL * (len(distinct) - 1) or crowded:
        return "its values are whole, nearly all different and evenly spaced"
    if np.mean(np.diff(values) > 0) >= _RISING:
        return "its values are whole, nearly all different and rise down the file"
    # A count that was rounded, such as 250,000 platelets, has fewer digits than it shows.
    rounded = not (values % 100).any()
    if np.median(np.abs(values)) >= 10_000 and not rounded:
        return "its values are whole, nearly all different and of five digits or more"
    return None


def record_numbers(
    source: Source, needs: Sequence[Need], exempt: Collection[str] = ()
) -> dict[str, str]:
    """Each column that looks like a record number, with the reason.

    A column that serves only as a cluster is passed over. Raises what reading the source raises.
    """
    passed_over = set(map(fold, exempt))
    named = [need for need in needs if need.kind != "id" and fold(need.name) not in passed_over]
    found = {need.name: "it is the site's `id` column" for need in named if is_id(source, need)}
    numeric = [n.name for n in named if n.kind in ("numeric", "weight") and n.name not in found]
    if not numeric:
        return found
    columns = _first_rows(source, needs, numeric)
    return found | {name: why for name, values in columns.items() if (why := why_issued(values))}


def is_id(source: Source, need: Need) -> bool:
    if not isinstance(source, Dataset):
        return False
    settings = source.settings
    ids = {fold(settings.column(name)) for name in settings.id}
    return fold(settings.column(need.name)) in ids


def _first_rows(source: Source, needs: Sequence[Need], names: Sequence[str]) -> dict[str, Floats]:
    """Ranges and conditions are not applied, so that the analyst cannot choose what is judged."""
    unbounded = {"range": None, "out_of_range": "error"}
    needs = [
        replace(need, kind="numeric", variable=need.variable.model_copy(update=unbounded))
        if need.name in names
        else need
        for need in needs
    ]
    columns = {name: np.empty(0) for name in names}
    for batch in (batch for part in source.parts() for batch in source.read(part, needs)):
        for name, known in columns.items():
            values = batch.columns[name]
            more = values[np.isfinite(values)][: _MOST_VALUES - len(known)]
            columns[name] = np.append(known, more)
        if min(map(len, columns.values())) >= _MOST_VALUES:
            break
    return columns
