"""The rows of a completed data set, or the complete rows, for a view that names them."""

from dataclasses import replace

from fedlogit.common.errors import FedlogitError
from fedlogit.common.studies.imputation import Completion, Plan
from fedlogit.worker.imputation.data_sets import DataSets, blurring, generator, kept
from fedlogit.worker.imputation.held_out import held_out_rows
from fedlogit.worker.imputation.sets import is_complete
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.rows import Rows

# Beyond this many values in all, each data set is built again whenever it is asked about.
_CACHED_VALUES = 2**25


def completed(site: Site, which: Completion | None) -> Site:
    if which is None:
        return site
    if which.number >= (count := site.study.impute or 0):
        raise FedlogitError("the imputations asked for are not the study's")
    # What was worked out from other rows must not be reused, but the file's labels still hold.
    fresh = {"labels": site.cache.get("labels", {})}
    cache = site.cache.setdefault(("completed", which.kind, which.number), fresh)
    if (rows := cache.get("rows")) is None:
        rows = _rows(site, which)
        if which.kind != "imputed" or rows.n * len(rows.x) * count < _CACHED_VALUES:
            cache["rows"] = rows
    return replace(site, rows=rows, cache=cache)


def _rows(site: Site, which: Completion) -> Rows:
    rows = site.rows
    if which.kind == "complete":
        return rows.take(is_complete(site))
    if which.kind == "held out":
        return held_out_rows(site)
    if which.kind == "rough" and which.plan:
        data = DataSets(site, which.plan, 1)
        data.fill(generator(site, "rough", which.plan))
    else:
        data = DataSets(site, Plan.model_validate(kept(site, "imputation plan")), 1)
        first = max(each for each in kept(site, "first chains") if each <= which.number)
        chain = which.number - first
        data.restore(kept(site, f"chains {first}")["codes"], slice(chain, chain + 1))
    if which.kind == "imputed":
        rows = replace(
            rows, weights=blurring(site, generator(site, "fit", which.number, data.codes))
        )
    elif which.kind == "evaluated":
        if site.kept.get("evaluated imputation") not in (None, which.number):
            raise FedlogitError("only one completed data set may be evaluated")
        site.kept["evaluated imputation"] = which.number
    filled = {name: values[0] for name, values in data.values.items()}
    return replace(rows, x=data.x[0], variables=rows.variables | filled)
