"""A site's counts that go before an analysis's values: see `common.disclosure.counting`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.counting import COUNTS_PER_SET, Passed
from fedlogit.common.disclosure.guard import FLAGS, Check
from fedlogit.common.formulas.design import Design
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import levels_of, subgroup_study
from fedlogit.common.wire.ring import STANDARD
from fedlogit.worker.disclosure.guard_counts import GuardCounts, noise
from fedlogit.worker.disclosure.own_figures import LEAST_ROWS
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.sets import RowSet, spread, study_sets
from fedlogit.worker.sums.rows import Rows, variables_of

#: Stands for a set that this site's rows show to be no small one, as with a measurement.
_MANY = 2**32


def cell_counts(
    study: Study, design: Design, rows: Rows, policy: Policy, passed: int, *, consented: bool
) -> tuple[GuardCounts, Passed]:
    """With how far the counts are real. `consented`: the site's own totals may be shown."""
    weights = rows.weights if policy.counts_patients(study) else None
    patients, wants_others = policy.patients(study, rows.weights, rows.n), policy.min_sites > 1
    least = policy.min_rows_per_term * len(design.names) * (not study.summarises)
    checks = [Check(stage="rows", kind="min_cell", rows="in the study", counts=COUNTS_PER_SET)]
    counts = [[patients, patients > 0, patients > 0 and not consented]]
    unsure = patients < max(least, policy.min_cell, wants_others)
    outcome = set(study.parsed.outcome.variables)
    for each in _sets(study, variables_of(rows, design), rows.n):
        size = _size(each, weights)
        # That all the events are at one site is chance. That a whole arm is, is by design.
        level = each.stage == "levels" and (study.describe or not each.variables <= outcome)
        arm = level and LEAST_ROWS <= size < _MANY and not consented
        # A few patients may lack a level by chance, so they do not make it another site's own.
        counts.append([size, level and (size > 0 or 0 < patients < LEAST_ROWS), arm])
        unsure |= each.refuses and 0 < size < policy.min_cell
        # A level that this site lacks may be one that a single other site has.
        unsure |= level and wants_others and not size
        checks.append(
            Check(
                stage="levels", kind="min_cell" if each.refuses else "size",
                rows=(each.told or each.name)[:600], counts=COUNTS_PER_SET,
            )
        )  # fmt: skip
    too_few = 0 < patients < policy.min_cell and passed < Passed.PATIENTS
    raised = {"values": unsure, "levels": too_few}
    hidden = [raised.get(flag, False) for flag in FLAGS] + [False] * (1 + COUNTS_PER_SET)
    hidden += [too_few] * (COUNTS_PER_SET * (len(counts) - 1))
    element = STANDARD.encode(np.append(np.zeros(len(FLAGS) + 1), np.array(counts, float)))
    element[np.array(hidden)] = noise(STANDARD, sum(hidden))
    sent = Passed.PATIENTS if too_few else Passed.CELLS
    return GuardCounts(tuple(checks), element, not unsure), sent


def no_counts() -> GuardCounts:
    """On one machine with no policy, where no count can break a rule."""
    return GuardCounts((), STANDARD.encode(np.zeros(len(FLAGS) + 1)), True)


def _size(rows: RowSet, weights: Floats | None) -> int:
    if rows.members is None:
        return _MANY
    return int(np.count_nonzero(rows.members) if weights is None else weights[rows.members].sum())


def _sets(study: Study, columns: Mapping[str, Floats], n: int) -> Iterator[RowSet]:
    """They follow from the study alone. Table 1 hides its small cells, and is not refused."""
    yield from (each for each in study_sets(study, columns, n) if each.stage != "rows")
    for index, factor in enumerate(study.subgroup_factors if not study.summarises else ()):
        known = np.asarray(~np.isnan([columns[name] for name in factor.variables]).any(axis=0))
        among = {name: values[known] for name, values in columns.items()}
        for each in _sets(subgroup_study(study, index), among, int(known.sum())):
            yield replace(each, members=spread(each.members, known))
    if (by := study.by_factor) and not (by.kind in ("column", "C") and by.levels(study.variables)):
        groups = study_design(study).where_defined(by, columns)
        for code, level in enumerate(levels_of(by, study)):
            name = f"where {quoted(by.name)} is {quoted(level)}"
            yield RowSet(name, groups == code, "levels", refuses=False)
    for need in study_needs(study) if study.describe else ():
        levels = need.variable.levels or ()
        for code, level in enumerate(levels):
            # An outcome is coded by its event, which need not be its second level.
            what = f"is {quoted(level)}" if need.kind == "categorical" else "has one of its values"
            own = RowSet(f"where {quoted(need.name)} {what}", columns[need.name] == code, "levels")
            yield replace(own, refuses=False)
