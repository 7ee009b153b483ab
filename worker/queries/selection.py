"""Cross-validation at a site, of a fit or for forward selection (Wang et al. 2013, section 3.3)."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fedlogit.common.base.limits import GUARDED_DEALS
from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import FedlogitError
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import pack
from fedlogit.worker.disclosure.sets import RowSet, cell, cells_of
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.firth import firth_sums
from fedlogit.worker.sums.likelihood import likelihood_sums, sample_of
from fedlogit.worker.sums.rows import Rows, variables_of

# A risk of one half, give or take rounding error, predicts no event.
_EVENT_ABOVE = 1e-9


def selects(study: Study) -> bool:
    return study.select is not None


def has_folds(study: Study) -> bool:
    return study.folds is not None


def _fold_count(site: Site) -> int:
    return site.study.count_folds(len(site.sites))


def _deal(site: Site, deal: int) -> Ints:
    """Each row's fold. Rows are shuffled and dealt in turn, level by level of the outcome."""
    study, n = site.study, site.rows.n
    if study.folds == "sites":
        return np.full(n, site.sites.index(site.name))
    # Unlike NumPy's generators, a hash is the same after an upgrade in mid-study.
    stream = hashlib.shake_128(pack([study.seed, site.name, deal])).digest(8 * (n + 1))
    draws = np.frombuffer(stream, "<u8") >> 1
    family = site.design.family
    classes = site.rows.y if family.binary or family.classes else np.zeros(n)
    folds = np.empty(n, np.int64)
    folds[np.lexsort((draws[1:], classes))] = (np.arange(n) + int(draws[0] >> 1)) % _fold_count(
        site
    )
    return folds


def _folds(site: Site, deal: int, smallest: dict[str, Any]) -> Ints:
    """`smallest` is the coordinator's word on the smallest fold and cell, as for all rows."""
    check_pooled(site.policy, Pooled.model_validate(smallest))
    return dealt(site, deal)


def dealt(site: Site, deal: int) -> Ints:
    if site.guarded and not 0 <= deal < GUARDED_DEALS:
        raise FedlogitError(f"under disclosure control, only {GUARDED_DEALS} deals may be tried")
    if site.cache.get("deal") != deal:
        site.cache.update(deal=deal, folds=_deal(site, deal))
    folds: Ints = site.cache["folds"]
    return folds


def _columns(site: Site, columns: list[int]) -> Rows:
    """A model's folds are asked for one after another, and share one copy of its columns."""
    if site.cache.get("columns") != columns:
        site.cache.update(columns=columns, submodel=site.rows.select(columns))
    rows: Rows = site.cache["submodel"]
    return rows


@answers(when=has_folds)
def fold_counts(site: Site, deal: int) -> Floats:
    """For each fold: its rows, then the zeros and the ones in each column and the outcome."""
    folds, count = dealt(site, deal), _fold_count(site)
    columns = [*site.rows.x, site.rows.y]
    members = [folds, *(folds[column == value] for value in (0, 1) for column in columns)]
    members += [folds[site.rows.y == level] for level in range(len(site.design.family.levels))]
    return np.array([np.bincount(each, minlength=count) for each in members], float).T.ravel()


def _training(
    site: Site, deal: int, smallest: dict[str, Any], columns: list[int], fold: int
) -> tuple[Rows, Basis]:
    rows, kept = _columns(site, columns), _folds(site, deal, smallest) != fold
    # A weight of zero is quicker than a copy of the other rows.
    rows = replace(rows, weights=kept * (1.0 if rows.weights is None else rows.weights))
    return rows, site.basis.select(columns)


def _fold_sets(
    site: Site, deal: int, columns: list[int], fold: int, **_: object
) -> Iterator[RowSet]:
    """A fold's own sums are the total less its training sums. They hold each cell of the model."""
    formula, chosen = site.design.formula, set(columns)
    terms = (t for t in formula.terms if chosen.intersection(site.design.term_columns[t.name]))
    study = site.study
    scheme = "sites" if study.folds == "sites" else f"deal {deal + 1} of seed {study.seed}"
    name = f"in fold {fold + 1} of {_fold_count(site)} ({scheme})"
    for factors in (), (formula.outcome,), *(term.factors for term in terms):
        key = "fold sets", deal, fold, factors
        if key not in site.cache:
            whole = RowSet(name, dealt(site, deal) == fold, by_lot=True)
            cells = (
                cells_of(study, factors, variables_of(site.rows, site.design)) if factors else []
            )
            site.cache[key] = [cell(whole, each) for each in cells] or [whole]
        yield from site.cache[key]


@answers(when=has_folds, over=_fold_sets)
def training_likelihood(site: Site, beta: Floats, **model: Any) -> Floats:
    return likelihood_sums(*_training(site, **model), beta, site.design.family).to_vector()


@answers(when=lambda study: study.cross_validate and study.firth, over=_fold_sets)
def training_firth_likelihood(
    site: Site, beta: Floats, anchor: Floats | None, root: Floats | float, **model: Any
) -> Floats:
    return firth_sums(*_training(site, **model), beta, anchor, root)


@answers(when=selects)
def held_out_loss(
    site: Site, deal: int, smallest: dict[str, Any], columns: list[int], betas: Floats
) -> Floats:
    """One total over all folds: of log losses, of wrong predictions, or of squared errors."""
    folds, study, total = _folds(site, deal, smallest), site.study, 0.0
    assert study.select
    family = site.design.family
    model, basis = site.rows.select(columns), site.basis.select(columns)
    for fold, beta in enumerate(betas):
        sample = sample_of(model.take(folds == fold), basis)
        if study.select.score == "accuracy":
            loss = np.abs(sample.y - (beta @ sample.z + sample.offset > _EVENT_ABOVE))
        else:
            loss = family.row_deviances(sample, beta) / (1 if family.linear else 2)
        total += float(sample.weights @ loss)
    return np.array([total])
