"""The sets of rows that imputation singles out, and leaving out those that would be too small."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.studies.design import imputable
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.format2.minimum_rows import MinimumRows
from fedlogit.worker.disclosure.format2.products import product_sets
from fedlogit.worker.disclosure.sets import Members, RowSet, spread, study_sets
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.rows import Places, Rows


def gap_sets(site: Site) -> Iterator[RowSet]:
    """Completed data sets differ in these rows alone."""
    for name in imputable(site.study):
        gap = np.isnan(site.rows.variables[name])
        for words, members in ("lack", gap), ("have", ~gap):
            # Two tests that are done together lack nearly the same rows. Their sums cannot be
            # subtracted, as each has random values of its own.
            yield RowSet(f"that {words} {quoted(name)}", members, "levels", by_lot=True)


def is_complete(site: Site) -> Members:
    names = (name for name in imputable(site.study) if name not in site.study.auxiliary)
    gaps = (np.isnan(site.rows.variables[name]) for name in names)
    return np.asarray(~np.logical_or.reduce([np.zeros(site.rows.n, bool), *gaps]))


def among_complete(rows: RowSet, complete: Members) -> RowSet:
    """From a set of the complete rows alone."""
    name, told = (words and f"{words} with no missing value" for words in (rows.name, rows.told))
    members = spread(rows.members, complete)
    return RowSet(
        name, members, variables=rows.variables, refuses=rows.refuses, told=told, by_lot=True
    )


def complete_sets(site: Site) -> list[RowSet]:
    """The rows that the complete-case fit lacks, those that it has, and its other sets."""
    if "complete sets" not in site.cache:
        complete = is_complete(site)
        columns = {name: values[complete] for name, values in site.rows.variables.items()}
        own = study_sets(site.study, columns, int(complete.sum()))
        own += product_sets(site.study, columns)
        others = RowSet("with a missing value", ~complete, by_lot=True)
        site.cache["complete sets"] = [others, *(among_complete(each, complete) for each in own)]
    return list(site.cache["complete sets"])


def without_rare_gaps(rows: Rows, study: Study, min_cell: int) -> tuple[Rows, Members]:
    """Drops the rows that lack a variable which only a few of this site's rows lack.

    Then no pooled set of such rows is small, and no exchange is spent on finding that out.
    """
    kept = np.ones(rows.n, bool)
    if min_cell < 2 or not study.impute or study.summarises:
        return rows, kept
    gaps = {name: np.isnan(rows.variables[name]) for name in imputable(study)}
    least = max(min_cell, MinimumRows(study, rows.variables).least_rows(RowSet("", None)))
    missing = dict(rows.missing)
    while rare := [name for name, gap in gaps.items() if 0 < (gap & kept).sum() < least]:
        missing[rare[0]] = int((gaps[rare[0]] & kept).sum())
        kept &= ~gaps[rare[0]]
    dropped = rows.dropped + int((~kept).sum())
    return replace(rows.take(kept), dropped=dropped, missing=missing, lost=rows.lost), kept


def placed_without_rare_gaps(
    rows: Rows, places: Places, study: Study, min_cell: int
) -> tuple[Rows, Places]:
    """The same for a guarded study, in which each row has a place."""
    rows, kept = without_rare_gaps(rows, study, min_cell)
    if rows.lost is not None and not kept.all():
        lost = np.stack([places[~kept], np.full((~kept).sum(), len(study.include))])
        rows = replace(rows, lost=np.hstack([rows.lost, lost]))
    return rows, places[kept]
