"""A site as it would be without one fold's rows.

Imputation and site effects look at a site's rows in ways that a weight of zero would not stop, such
as for donors, or to see whether the site has any event. So they are given the other rows alone.
"""

from dataclasses import dataclass, replace
from typing import Any

from fedlogit.common.queries.view import Fold
from fedlogit.worker.queries.folds import checked_folds
from fedlogit.worker.queries.registry import Kept, Site


@dataclass(frozen=True)
class _OfFold:
    """What a site keeps for one fold, apart from what it keeps for the others and for all rows."""

    kept: Kept
    prefix: str

    def get(self, key: str, /) -> Any:
        return self.kept.get(self.prefix + key)

    def __setitem__(self, key: str, value: Any, /) -> None:
        self.kept[self.prefix + key] = value


def training_site(site: Site, fold: Fold) -> Site:
    folds = checked_folds(site, fold.assignment, fold.smallest)
    prefix = f"without fold {fold.number} of deal {fold.assignment}: "
    if prefix not in site.cache:
        site.cache[prefix] = site.rows.take(folds != fold.number), {}
    rows, cache = site.cache[prefix]
    return replace(site, rows=rows, cache=cache, kept=_OfFold(site.kept, prefix))
