"""What a coordinator may ask in order to impute: a survey of the gaps, and then the cycles."""

import secrets
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.guard import Check
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.imputation import CompleteShares, ImputationCycle, Shapes, Survey
from fedlogit.common.studies.design import imputable
from fedlogit.common.studies.imputation import LEAST_DONORS, Plan
from fedlogit.worker.disclosure.counting import Counted
from fedlogit.worker.disclosure.format2.minimum_rows import MinimumRows
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.imputation.coding import scale_of
from fedlogit.worker.imputation.data_sets import DataSets, blurring, generator, kept
from fedlogit.worker.imputation.matching import ends_abruptly
from fedlogit.worker.imputation.regressions import regressed
from fedlogit.worker.imputation.sets import complete_sets, gap_sets
from fedlogit.worker.imputation.sweeps import Sweep, reaches
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.profile import exact_sums, shifted_sums

# Of the chains that are worked on at once. It is part of what a seed means.
_BATCH_VALUES = 2**22
_MOST_LEAST = 100


def _gaps(site: Site, query: object) -> Iterator[RowSet]:
    return gap_sets(site)


def _flag(raised: object) -> int:
    """It does not tell how many sites raised it."""
    return 1 + secrets.randbits(128) if raised else 0


@answers(Survey, over=_gaps, predictor="none")
def survey(site: Site, query: Survey) -> list[Fraction | int]:
    study, n = site.study, site.rows.n
    totals: list[Fraction | int] = [n]
    names = (*study.parsed.predictors, *study.auxiliary)
    seen = {name: ~np.isnan(site.rows.variables[name]) for name in names}
    for name, observed in seen.items():
        values = site.rows.variables[name][observed]
        totals += [len(values), int(n > 0 == len(values))]
        totals += (_flag(not np.isin(values, pair).all()) for pair in ((0, 1), (1, 2)))
        totals.append(_flag((values % 1).any()))
        if levels := name in study.variables and study.variables[name].levels:
            totals += np.bincount(values.astype(np.intp), minlength=len(levels)).tolist()
        else:
            sums = shifted_sums(scale_of(study, name).of(values)[None], None)[0]
            totals += exact_sums(sums, len(values))[:2]
    return [*totals, *(_flag((a & b).any()) for a, b in combinations(seen.values(), 2))]


@answers(CompleteShares, over=study_rows, predictor="none")
def complete_shares(site: Site, query: CompleteShares) -> Floats:
    least, room = min(max(query.least, site.policy.min_cell), _MOST_LEAST), query.room
    sets = complete_sets(site)
    if len(sets) > room:
        return np.ones(2 * room)
    counter = site.cache.get("counter")
    minimum_rows = counter.minimum_rows if counter else MinimumRows(site.study, site.rows.variables)
    left = {rows.name: count for rows, count in counter.distances(sets)} if counter else {}
    check = Check(stage="rows", kind="min_cell", rows="of a complete-case fit")
    shares = np.zeros((room, 2))
    for place, rows in enumerate(sets):
        size = None if rows.members is None else int(rows.members.sum())
        needed = max(least, minimum_rows.least_rows(rows if place > 1 else None))
        shares[place] = Counted(check, [size, left.get(rows.name)], needed).shares()
    return shares.ravel()


@answers(Shapes, over=_gaps, predictor="none")
def shapes(site: Site, query: Shapes) -> list[int]:
    if not set(query.names) <= set(imputable(site.study)):
        raise FedlogitError("the variables asked about are not those that the study imputes")
    flags: list[object] = []
    for name in query.names:
        column, scale = site.rows.variables[name], scale_of(site.study, name)
        values = scale.of(column[~np.isnan(column)])
        few = len(values) < min(LEAST_DONORS, len(column))
        # On the log scale 0 is no bound, and a value of 1 is nothing special.
        unbounded = scale.curve == "log" and not scale.shift
        flags += [ends_abruptly(values), unbounded or (values < 0).any(), (values % 1).any(), few]
    return list(map(_flag, flags))


@answers(ImputationCycle, over=_gaps, predictor="another model")
def imputation_cycle(site: Site, query: ImputationCycle) -> Floats:
    plan, cycle, first, draws, modes = (
        query.plan,
        query.cycle,
        query.first,
        query.draws,
        query.modes,
    )
    if not 0 <= first <= (site.study.impute or 0) - len(draws):
        raise FedlogitError("the imputations asked for are not the study's")
    size = max(_BATCH_VALUES // ((plan.starts[-1] + len(site.rows.x)) * max(site.rows.n, 1)), 1)
    batches = [slice(start, start + size) for start in range(0, len(draws), size)]
    return np.concatenate(
        [
            _cycle(site, plan, cycle, first + at.start, draws[at], modes[at], query.matching)
            for at in batches
        ]
    ).ravel()


def _cycle(
    site: Site, plan: Plan, cycle: int, first: int, draws: Floats, modes: Floats, matching: bool
) -> Floats:
    data, links = DataSets(site, plan, len(draws)), plan.regressions(site.design)
    # Other parameters give other draws, so two studies never differ by just a few values.
    place = cycle, first, draws.astype(np.float32)
    random, done = generator(site, "values", *place), 0
    if cycle:
        stored = kept(site, f"chains {first}")
        data.restore(stored["codes"])
        intercepts, done = stored["intercepts"].copy(), stored["cycle"]
    else:
        data.fill(random)
        intercepts = np.zeros((len(draws), len(links)))
        site.kept["first chains"] = sorted({*(site.kept.get("first chains") or ()), first})
        site.kept["imputation plan"] = plan.model_dump()
    if done not in (cycle, cycle - 1):
        raise FedlogitError("its imputations are out of step, as after a restore; submit it again")
    ones = np.ones((len(draws), site.rows.n))
    # A site that never records a variable keeps its place among the sites in each chain.
    places = generator(site, "places", first).standard_normal(intercepts.shape)
    for sweep, reach in enumerate(reaches(site.design) if done < cycle else ()):
        for j, link in enumerate(links if site.study.site_model else ()):
            own = regressed(data, link, ones)
            noise = places[:, j] if own.absent else random.standard_normal(len(draws))
            intercepts[:, j] = own.draw_intercept(draws, intercepts[:, j], noise)
        Sweep(data, links, draws, intercepts, random).run(reach, matching=matching and not sweep)
    site.kept[f"chains {first}"] = {"cycle": cycle, "codes": data.codes, "intercepts": intercepts}
    blurred = blurring(site, generator(site, "weights", *place), len(draws))
    return np.hstack([
        regressed(data, link, ones if blurred is None else blurred, first=not cycle)
        .sums(modes, intercepts[:, j] if site.study.site_model else None)
        for j, link in enumerate(links)
    ])  # fmt: skip
