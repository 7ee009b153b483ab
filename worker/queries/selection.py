"""Cross-validation at a site, of a fit or for forward selection (Wang et al. 2013, section 3.3)."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.selection import FoldCounts, HeldOutLoss
from fedlogit.worker.queries.folds import checked_folds, fold_count, folds_of
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.likelihood import sample_of

# A risk of one half, give or take rounding error, predicts no event.
_EVENT_ABOVE = 1e-9


@answers(FoldCounts, over=study_rows, predictor="none")
def fold_counts(site: Site, query: FoldCounts) -> Floats:
    folds, count = folds_of(site, query.deal), fold_count(site)
    columns = [*site.rows.x, site.rows.y]
    members = [folds, *(folds[column == value] for value in (0, 1) for column in columns)]
    members += [folds[site.rows.y == level] for level in range(len(site.design.family.levels))]
    return np.array([np.bincount(each, minlength=count) for each in members], float).T.ravel()


@answers(HeldOutLoss, over=study_rows, predictor="given")
def held_out_loss(site: Site, query: HeldOutLoss) -> Floats:
    folds, study, total = checked_folds(site, query.deal, query.smallest), site.study, 0.0
    assert study.select
    family = site.design.family
    for fold, beta in enumerate(query.betas):
        sample = sample_of(site.rows.take(folds == fold), site.basis)
        if study.select.score == "accuracy":
            loss = np.abs(sample.y - (beta @ sample.z + sample.offset > _EVENT_ABOVE))
        else:
            loss = family.row_deviances(sample, beta) / (1 if family.linear else 2)
        total += float(sample.weights @ loss)
    return np.array([total])
