"""Turns a request's view into the rows and columns that a site function works on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

# These offer their functions.
import fedlogit.worker.effects.answers
import fedlogit.worker.imputation.answers  # noqa: F401
from fedlogit.common.queries.view import View
from fedlogit.common.studies.course import repeats_method
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.effects.weights import checked_weights, treatment_as_outcome
from fedlogit.worker.imputation.completed import completed
from fedlogit.worker.imputation.sets import among_complete, complete_sets, is_complete
from fedlogit.worker.queries.cox import rows_on_grid
from fedlogit.worker.queries.folds import checked_folds, fold_sets
from fedlogit.worker.queries.registry import Asked, Site
from fedlogit.worker.queries.subgroups import subgroup_site
from fedlogit.worker.queries.training import training_site


def _leaves_out_first(site: Site, view: View) -> bool:
    """Nothing is imputed in the complete rows, so their folds are cut as a plain study's are."""
    narrow = view.completed is not None and view.completed.kind == "complete"
    return view.fold is not None and repeats_method(site.study) and not narrow


def resolved(site: Site, view: View) -> Site:
    """The site as a function sees it: `rows` and `basis` are those of the view."""
    site, fold = subgroup_site(site, view.subgroup), view.fold
    if fold and _leaves_out_first(site, view):
        site, fold = training_site(site, fold), None
    site = completed(site, view.completed)
    if view.treatment_as_outcome:
        site = treatment_as_outcome(site, view.treatment_as_outcome.control)
    rows, basis = site.rows, site.basis
    if view.weighting:
        weights = checked_weights(replace(site, view=view), view.weighting)
        rows = replace(rows, case_weights=weights.weight)
    if view.columns is not None:
        # A model's folds are asked for one after another, and share one copy of its columns.
        if fold and site.cache.get("columns") != view.columns:
            site.cache.update(columns=view.columns, submodel=rows.select(view.columns))
        rows = site.cache["submodel"] if fold else rows.select(view.columns)
        basis = basis.select(list(view.columns))
    if fold:
        kept = checked_folds(site, fold.assignment, fold.smallest) != fold.number
        # A weight of zero is quicker than a copy of the other rows.
        rows = replace(rows, weights=kept * (1.0 if rows.weights is None else rows.weights))
    return replace(site, rows=rows_on_grid(site, rows, view), basis=basis, view=view)


def sets_asked(site: Site, asked: Asked) -> Iterator[RowSet]:
    """The sets of the site's own rows that a request sums over, besides the study's."""
    view = asked.view
    narrow = view.completed is not None and view.completed.kind == "complete"
    if narrow:
        yield from complete_sets(site)
    if not (view.fold or asked.function.has_own_sets):
        return  # which spares completing a data set
    whole = site if _leaves_out_first(site, view) else completed(site, view.completed)
    of_fold = fold_sets(whole, view.fold, view.columns) if view.fold else ()
    for rows in (*of_fold, *asked.function.over(whole, asked.query)):
        yield among_complete(rows, is_complete(site)) if narrow else rows


def call(site: Site, asked: Asked) -> Any:
    """The site's own answer, before any mask or noise."""
    return asked.function.call(resolved(site, asked.view), asked.query)
