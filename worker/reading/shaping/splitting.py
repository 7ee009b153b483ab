"""One table that holds several sites, told apart by a column."""

import threading
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.errors import DataError, FedlogitError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.tables.spelling import key, plain_number, tidy
from fedlogit.worker.reading.tables.table import Chunk, Ints, Table, distinct
from fedlogit.worker.reading.tables.views import View


def split(whole: Dataset, column: str) -> dict[str, Dataset]:
    shared = _Shared(whole, column)
    return {
        name: Dataset(_Share(shared, site), whole.settings)
        for site, name in enumerate(shared.names)
    }


class _Shared:
    """Parses the table once for all sites, and holds the columns that were last asked for."""

    def __init__(self, whole: Dataset, column: str) -> None:
        self.whole = whole
        self.need = Need(column, "categorical", Variable())
        self.names: list[str] = []
        self.lock = threading.RLock()
        self._sites: dict[str, int] = {}
        self._waiting: dict[str, tuple[object, dict[int, list[Chunk]]]] = {}
        self._tables: dict[str, Table] = {}
        self.stamps = whole.parts()
        for part in self.stamps:
            with whole.table(part, [self.need]) as table:
                self._tables[part] = table
                for chunk in whole.chunks(part, table, [self.need], keep=False):
                    self._site_of(table, chunk)
        if not self.names:
            raise DataError("the data have no rows to split into sites.", kind="no rows")

    def _site_of(self, table: Table, chunk: Chunk) -> Ints:
        place = self.whole.place(table, self.need)
        words = Vocabulary(self.need, self.whole.settings, table.labels.get(place.index, {}))
        texts, places = distinct(place.cells(chunk))
        sites = np.full(len(texts) + 1, -1)
        for i, text in enumerate(texts):
            if (name := words.translate(text, labelled=True)) is None:
                continue
            sites[i] = self._sites.setdefault(key(name), len(self.names))
            if sites[i] == len(self.names):
                self.names.append(
                    tidy(name) if name.isdigit() else plain_number(name) or tidy(name)
                )
            if len(self.names) > MAX_SITES:
                raise DataError(
                    f"{table.title}, {place.column} has more than {MAX_SITES} different values, "
                    "which is the most sites there can be. Is it the right column?",
                    kind="too many sites",
                    column=self.need.name,
                )
        found: Ints = sites[places]
        nowhere = np.flatnonzero(found < 0)
        # A row with nothing in it, such as `,,,`, belongs to no site and loses nothing.
        if len(nowhere) and not self.whole.settings.row_by_row:
            for at in nowhere[~np.isin(np.asarray(chunk.rows)[nowhere], table.empty_rows)]:
                raise place.fault(
                    int(chunk.rows[at]),
                    texts[places[at]] if places[at] >= 0 else "",
                    "a row without a site",
                    "names no site. Fill it in or remove the row.",
                )
        return found

    def table(self, part: str, wanted: Sequence[str]) -> Table:
        with self.lock:
            if not self._tables[part].has(wanted):
                site = self.whole.settings.column(self.need.name)
                self._tables[part] = self.whole.origin.open(part, [*wanted, site])
            return self._tables[part]

    def take(
        self, part: str, site: int, indexes: Sequence[int], numeric: Collection[int]
    ) -> list[Chunk]:
        with self.lock:
            table = self._tables[part]
            request = (table, tuple(indexes), frozenset(numeric))
            asked, waiting = self._waiting.get(part, (None, {}))
            if asked != request:
                at = table.index(self.need.name, self.whole.settings)
                waiting = {site: [] for site in range(len(self.names))}
                for chunk in table.chunks(sorted({*indexes, at}), set(numeric) - {at}):
                    sites = self._site_of(table, chunk)
                    self.whole.origin.check_unchanged(part, self.stamps[part])
                    order = np.argsort(sites.astype(np.int16), kind="stable")
                    edges = np.searchsorted(sites[order], np.arange(len(waiting) + 1))
                    for other, chunks in waiting.items():
                        if len(rows := order[edges[other] : edges[other + 1]]):
                            chunks.append(chunk.take(rows))
                self._waiting[part] = request, waiting
            return waiting[site]


class _Share:
    def __init__(self, shared: _Shared, site: int) -> None:
        self._shared, self._site = shared, site

    def parts(self) -> dict[str, str]:
        return dict(self._shared.stamps)

    def stamp(self, part: str) -> str:
        return self._shared.stamps[part]

    def check_unchanged(self, part: str, stamp: str) -> None:
        self._shared.whole.origin.check_unchanged(part, stamp)

    def open(self, part: str, wanted: Sequence[str]) -> Table:
        return _SiteRows(self._shared, part, self._site, self._shared.table(part, wanted))

    def failure(self, error: OSError) -> FedlogitError:
        return self._shared.whole.origin.failure(error)


class _SiteRows(View):
    def __init__(self, shared: _Shared, part: str, site: int, whole: Table) -> None:
        super().__init__(whole)
        # The split has left out the empty rows, and holds what was parsed.
        self.pads_rows, self.cheap, self.first_line = False, False, None
        self._shared, self._part, self._site = shared, part, site

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        yield from self._shared.take(self._part, self._site, indexes, numeric)
