"""The assignment of a site's rows to folds, and the sets of rows that a fold's sums show."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.limits import GUARDED_DEALS
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.view import Fold
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.wire.packing import pack
from fedlogit.worker.disclosure.sets import RowSet, cell, cells_of
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.rows import variables_of


def fold_count(site: Site) -> int:
    return site.study.count_folds(len(site.sites))


def _assign(site: Site, assignment: int) -> Ints:
    """Rows are shuffled and then given to each fold in turn, level by level of the outcome."""
    study, n = site.study, site.rows.n
    if study.folds == "sites":
        return np.full(n, site.sites.index(site.name))
    # Unlike NumPy's generators, a hash is the same after an upgrade in mid-study.
    stream = hashlib.shake_128(pack([study.seed, site.name, assignment])).digest(8 * (n + 1))
    draws = np.frombuffer(stream, "<u8") >> 1
    family = site.design.family
    has_classes = family.binary or family.classes or family.several_columns
    classes = site.rows.y if has_classes else np.zeros(n)
    folds = np.empty(n, np.int64)
    folds[np.lexsort((draws[1:], classes))] = (np.arange(n) + int(draws[0] >> 1)) % fold_count(site)
    return folds


def folds_of(site: Site, assignment: int) -> Ints:
    """Each row's fold."""
    if site.guarded and not 0 <= assignment < GUARDED_DEALS:
        raise FedlogitError(f"under disclosure control, only {GUARDED_DEALS} deals may be tried")
    if site.cache.get("assignment") != assignment:
        site.cache.update(assignment=assignment, folds=_assign(site, assignment))
    folds: Ints = site.cache["folds"]
    return folds


def checked_folds(site: Site, assignment: int, smallest: Pooled) -> Ints:
    """The coordinator reports the `smallest` fold and cell, as it does for all the rows."""
    check_pooled(site.policy, smallest)
    return folds_of(site, assignment)


def fold_sets(site: Site, fold: Fold, columns: Sequence[int] | None) -> Iterator[RowSet]:
    """A fold's own sums are the total less its training sums. They hold each cell of the model."""
    study, design = site.study, site.design
    chosen = set(range(len(design.names)) if columns is None else columns)
    terms = (t for t in design.formula.terms if chosen.intersection(design.term_columns[t.name]))
    by_rows = f"deal {fold.assignment + 1} of seed {study.seed}"
    scheme = "sites" if study.folds == "sites" else by_rows
    name = f"in fold {fold.number + 1} of {fold_count(site)} ({scheme})"
    for factors in (), (design.formula.outcome,), *(term.factors for term in terms):
        key = "fold sets", fold.assignment, fold.number, factors
        if key not in site.cache:
            whole = RowSet(name, folds_of(site, fold.assignment) == fold.number, by_lot=True)
            cells = cells_of(study, factors, variables_of(site.rows, design)) if factors else []
            site.cache[key] = [cell(whole, each) for each in cells] or [whole]
        yield from site.cache[key]
