"""A site's counts of the sets that it is asked to sum over, which leave before any value does."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold
from fedlogit.common.disclosure.guard import MAX_COMPARISONS, WHOLE, Check, Guard, Stage
from fedlogit.common.disclosure.plain import all_factors
from fedlogit.common.disclosure.shapes import Cut
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.format2 import near_sets
from fedlogit.worker.disclosure.format2.minimum_rows import MinimumRows
from fedlogit.worker.disclosure.format2.near_sets import Count
from fedlogit.worker.disclosure.format2.products import product_sets
from fedlogit.worker.disclosure.format2.release_history import MAX_RUNS, Bits, Ints, ReleaseHistory
from fedlogit.worker.disclosure.format2.tables import Tables
from fedlogit.worker.disclosure.sets import RowSet, study_sets

_MAX_MONOMIALS = 2000
_NOWHERE = Cut(0.0, False)


@dataclass(frozen=True)
class Counted:
    check: Check
    counts: Sequence[Count]
    #: The fewest rows that may be summed over, unless there are none.
    least: int
    #: The set's own, where the check has a vaguer one.
    name: str = ""

    @property
    def small(self) -> set[str]:
        """Names each count that is too small at this site alone."""
        places = (i for i, count in enumerate(self.counts) if count and count < self.least)
        name = self.name or self.check.rows
        return {f"{self.check.kind} {name} {i} {self.counts[i]}" for i in places}

    def shares(self) -> Floats:
        """A count that is enough by itself is blurred, so that it hides the other sites' counts."""
        counts = np.array([self.least if count is None else count for count in self.counts], float)
        blur = np.frombuffer(os.urandom(8 * len(counts)), np.uint64) >> 13
        enough = counts >= self.least
        return np.where(enough, WHOLE + blur, np.ceil(counts * WHOLE / max(self.least, 1)))


class Counter:
    """For one study's rows. `numbers` are theirs in the site's release history, if it keeps one."""

    def __init__(
        self,
        turn: Turn,
        run: str,
        study: Study,
        columns: Mapping[str, Floats],
        numbers: Ints | None,
        history: ReleaseHistory,
        patients: Floats | None = None,
    ) -> None:
        """`patients` are those of each row, where the site has declared them."""
        self._patients = patients
        used = {name for factor in all_factors(study) for name in factor.variables}
        used |= {study.weights or "", (study.extend and study.extend.risk_column) or ""}
        columns = {name: values for name, values in columns.items() if name in used}
        self._run, self._study, self._columns = run, study, columns
        self._n = len(next(iter(columns.values())))
        self._modelled = set() if study.summarises else {fold(name) for name in used if name}
        self._remembers = numbers is not None
        self._numbers = np.arange(self._n) if numbers is None else numbers
        self._in_order = np.array_equal(self._numbers, np.arange(self._n))
        self._history = history if self._remembers else ReleaseHistory()
        earlier = turn.get("memory/columns") if self._remembers else None
        self._monomials = [tuple(map(tuple, monomial)) for monomial in earlier or ()]
        self.minimum_rows = MinimumRows(study, columns, self._monomials)
        #: By name, the levels, sides and cells that were counted and have only a few rows here.
        self.thin: dict[str, RowSet] = {}

    def study_sets(self) -> list[RowSet]:
        study, columns = self._study, self._columns
        return [*study_sets(study, columns, self._n), *product_sets(study, columns)]

    def count(
        self, turn: Turn, sets: Sequence[RowSet], guard: Guard, min_cell: int
    ) -> list[Counted]:
        """The same checks at every site, whatever its rows."""
        bits = list(map(self._bits, sets))
        chosen = [(r.by_lot, own) for r, own in zip(sets, bits, strict=True) if own and r.chosen]
        residual = {
            False: iter(self._history.residual_rows([own for by_lot, own in chosen if not by_lot])),
            True: iter(self._history.distances([own for by_lot, own in chosen if by_lot])),
        }
        runs = guard.earlier[: MAX_COMPARISONS // max(2 * len(sets), 1)]
        earlier = [self._families(turn, run) for run in runs]
        found, left = [], self._against_tables(turn, sets, bits)
        for rows, own in zip(sets, bits, strict=True):
            if own and not rows.chosen:
                found += [
                    _of_set(rows, "min_cell", [own.overlap(own)] * rows.refuses, min_cell),
                    _of_set(rows, "remainder", left[rows.name], min_cell),
                ]
                continue
            size, new = (own.overlap(own), next(residual[rows.by_lot])) if own else (None, None)
            if rows.refuses and size and size < min_cell:
                self.thin[rows.name] = rows
            if own and self._patients is not None and rows.further is None:
                size = int(self._patients[rows.members].sum())
                new = self._fewest_patients(new)
            least = max(min_cell, self.minimum_rows.least_rows(rows)) if min_cell else 0
            apart = [n for families in earlier for n in self._apart(rows, own, families)]
            found += [
                _of_set(rows, "min_cell", [size] * rows.refuses, min_cell),
                _of_set(rows, "size", [size], least),
                _of_set(rows, "difference", apart, least),
                _of_set(rows, "remainder", [new], least),
                _of_set(rows, "remainder", left[rows.name], min_cell),
            ]
        if any(rows.stage == "rows" for rows in sets):
            found += self._near_sets(sets, min_cell)
        return [each for each in found if each.counts]

    def distances(self, sets: Sequence[RowSet]) -> list[tuple[RowSet, int]]:
        """The rows that remain of each once this site's remembered totals are subtracted."""
        known = [(rows, bits) for rows in sets if rows.chosen and (bits := self._bits(rows))]
        found = self._history.distances([bits for _, bits in known])
        return [(rows, distance) for (rows, _), distance in zip(known, found, strict=True)]

    def remember(self, turn: Turn, sets: Sequence[RowSet], *, chosen: bool = True) -> list[str]:
        """Returns their names in the history. Sets that no analyst chose are forgotten first."""
        if not self._remembers:
            return []
        tables, described = Tables(turn, self._history), defaultdict(list)
        for rows in sets:
            if rows.summed and (bits := self._bits(rows)):
                described[rows.summed].append(bits)
        if described:
            tables.add(described)
        known = [(rows, bits) for rows in sets if rows.chosen and (bits := self._bits(rows))]
        for controlled in True, False:
            some = [b for rows, b in known if (rows.stage in ("rows", "cuts")) == controlled]
            self._history.add(turn, some, chosen=chosen and controlled)
        key = f"memory/run/{self._run}"
        if (stored := turn.get(key)) is None:
            runs = [*(turn.get("memory/runs") or ()), self._run]
            for old in runs[:-MAX_RUNS]:
                turn.put(f"memory/run/{old}", None)
            turn.put("memory/runs", runs[-MAX_RUNS:])
            tables.add_model(self._run, self._modelled)
            monomials = dict.fromkeys([*self._monomials, *sorted(self.minimum_rows.to_remember)])
            turn.put("memory/columns", list(monomials)[-_MAX_MONOMIALS:])
        entries = {r.name: [_family(r), *(r.position or _NOWHERE), b.name] for r, b in known}
        turn.put(key, (stored or {}) | entries)
        return [bits.name for _, bits in known]

    def _fewest_patients(self, rows: Count) -> Count:
        """That so many rows stand for. Rows that the study has left out may be smaller."""
        study = self._study
        dropping = any(variable.out_of_range == "missing" for variable in study.variables.values())
        if not rows or self._patients is None or study.include or dropping:
            return rows
        return int(np.sort(self._patients)[:rows].sum())

    def _against_tables(
        self, turn: Turn, sets: Sequence[RowSet], bits: Sequence[Bits | None]
    ) -> dict[str, list[Count]]:
        """By a set's name: for each column that is summed over it, the rows that are new."""
        tables = Tables(turn, self._history)
        found: dict[str, list[Count]] = {rows.name: [] for rows in sets}
        for column in sorted({rows.summed for rows in sets if rows.summed} | self._modelled):
            some = [
                (rows.name, own)
                for rows, own in zip(sets, bits, strict=True)
                if rows.summed == column or (rows.chosen and column in self._modelled)
                if not rows.by_lot
            ]
            known = {name: own for name, own in some if own}
            new: dict[str, int] = {}
            # Among models alone, the release history's own check is the stricter.
            if self._remembers and (tables.has(column) or self._study.summarises):
                new = dict(zip(known, tables.residual_rows(column, [*known.values()]), strict=True))
            for name, own in some:
                found[name].append(new.get(name, 0) if own else None)
        return found

    def _bits(self, rows: RowSet) -> Bits | None:
        if rows.members is None:
            return None
        if (further := rows.further) is not None:
            further = further if self._remembers else self._n + np.arange(len(further))
            members = np.append(rows.members, np.ones(len(further), bool))
            return Bits.of(np.append(self._numbers, further), members)
        return Bits.of(self._numbers, rows.members, in_order=self._in_order)

    def _families(self, turn: Turn, run: str) -> dict[str, dict[Cut, str]]:
        families: dict[str, dict[Cut, str]] = {}
        stored = turn.get(f"memory/run/{run}") if self._remembers else None
        for family, value, closed, name in (stored or {}).values():
            families.setdefault(family, {})[Cut(value, closed)] = name
        return families

    def _apart(
        self, rows: RowSet, own: Bits | None, families: Mapping[str, Mapping[Cut, str]]
    ) -> Iterator[Count]:
        """From one earlier study's set of that name, or from its nearest cut on either side."""
        known, at = families.get(_family(rows), {}), rows.position or _NOWHERE
        nearest = [max((cut for cut in known if cut <= at), default=None)]
        if rows.position:
            nearest.append(min((cut for cut in known if cut > at), default=None))
        for cut in nearest:
            other = self._history.get(known[cut]) if cut else None
            yield None if own is None else own.distance(other) if other else 0

    def _near_sets(self, sets: Sequence[RowSet], min_cell: int) -> Iterable[Counted]:
        study, columns = self._study, self._columns
        for find in near_sets.rare_values, near_sets.near_copies:
            for rows, counts in find(study, columns):
                yield _counted("levels", "size", rows, counts, min_cell)
        for rows, counts in near_sets.crossings(study, sets):
            yield _counted("pairs", "size", rows, counts, min(min_cell, 2))


def small_stages(
    counted: Iterable[Counted], cleared: Collection[Stage], told: Collection[str]
) -> set[Stage]:
    """Those with a count that is small here, and has not been seen to be enough over all sites.

    `told` are the small counts that the site has sent. Another study may have added one since.
    """
    return {
        each.check.stage
        for each in counted
        if (small := each.small) and not (each.check.stage in cleared and small <= set(told))
    }


def _family(rows: RowSet) -> str:
    return rows.family or fold(rows.name)


def _of_set(rows: RowSet, kind: str, counts: Sequence[Count], least: int) -> Counted:
    counted = _counted(rows.stage, kind, rows.told or rows.name, counts, least)
    return replace(counted, name=rows.name)


def _counted(stage: Stage, kind: str, rows: str, counts: Sequence[Count], least: int) -> Counted:
    check = Check.model_validate(
        {"stage": stage, "kind": kind, "rows": rows, "counts": len(counts)}
    )
    return Counted(check, counts, least)
