"""Data frames in R's `.rds` and `.RData` files. They are parsed, and no R code is run."""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.frames import Columns
from fedlogit.worker.reading.formats.libraries import library
from fedlogit.worker.reading.formats.text_stream import decoded
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import key, shown
from fedlogit.worker.reading.tables.table import Table, parsing

#: An object as rdata's parser gives it. Its converter would drop value labels.
Node = Any
_LATIN_1, _UTF_8 = 4, 8  # Flags on a string.


def open_r(content: Content, settings: DataSettings, wanted: Sequence[str]) -> Table:
    parser = library("rdata", "R's files").parser
    with parsing(content.title, "R data"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the file's name, which it cannot know.
        try:
            parsed = parser.parse_data(content.read())
        except (ValueError, NotImplementedError) as error:
            raise DataError(
                f"{content.title} cannot be read as R data ({error}). It may be damaged, or hold "
                "a fitted model or a function. Save the data frame alone, with saveRDS().",
                kind="a file that cannot be read",
            ) from None
        reader = _Reader(settings.encoding or parsed.extra.encoding)
        top = _resolved(parsed.object)
        if reader.is_frame(top):
            return reader.table(content.title, top)
        frames = {
            name: partial(reader.table, f"{content.title}, data frame {shown(name)}", node)
            for name, node in reader.items(top)
            if reader.is_frame(node)
        }
        if not frames:
            raise DataError(
                f"{content.title} holds no data frame. Convert it with as.data.frame() first.",
                kind="a file of an unknown format",
            )
        return choose(frames, content.title, "data frame", settings, wanted)


def _resolved(node: Node) -> Node:
    return node.referenced_object or node


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding

    def items(self, node: Node) -> Iterator[tuple[str, Node]]:
        """Of a named list, or of a pairlist, which is how attributes and workspaces are kept."""
        if node is not None and node.info.type.name == "VEC":
            names = self._attribute(node, "names") or range(1, len(node.value) + 1)
            yield from zip(map(str, names), map(_resolved, node.value), strict=True)
        while node is not None and node.info.type.name == "LIST":
            yield self._text(_resolved(node.tag).value) or "", _resolved(node.value[0])
            node = node.value[1]

    def _attribute(self, node: Node, name: str) -> list[Any]:
        found = dict(self.items(node.attributes)).get(name)
        return [] if found is None else self._vector(found).to_list()

    def is_frame(self, node: Node) -> bool:
        return "data.frame" in self._attribute(node, "class")

    def _text(self, node: Node) -> str | None:
        if (raw := node.value) is None:
            return None
        flags = node.info.gp
        return decoded(
            raw, "cp1252" if flags & _LATIN_1 else None if flags & _UTF_8 else self._encoding
        )

    def _vector(self, node: Node) -> pl.Series:
        if node.info.type.name == "STR":
            return pl.Series([self._text(_resolved(item)) for item in node.value], dtype=pl.String)
        if node.info.type.name not in ("LGL", "INT", "REAL"):
            return pl.Series([])
        values = np.ma.getdata(node.value)
        series = pl.Series(values.astype(values.dtype.newbyteorder("=")))
        return series.set(pl.Series(np.ma.getmaskarray(node.value)), None)

    def table(self, title: str, frame: Node) -> Table:
        names, nodes = [name for name, _ in self.items(frame)], list(map(_resolved, frame.value))
        rows = self._attribute(frame, "row.names")
        # R abbreviates the names 1 to n as NA and -n.
        height = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)
        table = Columns(title, names, [self._column(node) for node in nodes])
        for index, node in enumerate(nodes):
            if len(table.cells[index]) != height:
                table.cells[index] = pl.repeat(None, height, eager=True)
                table.faults[index] = DataError(
                    f"{title}, column {shown(names[index])} is a list or a matrix. Save it as "
                    "plain columns.",
                    kind="values that are neither numbers nor categories",
                )
            if zone := next(iter(self._attribute(node, "tzone")), None):
                table.zones[index] = zone
            if (labels := dict(self.items(node.attributes)).get("labels")) is not None:
                pairs = zip(self._vector(labels), self._attribute(labels, "names"), strict=False)
                table.labels[index] = {key(str(c)): text for c, text in pairs if c == c and text}
        return table

    def _column(self, node: Node) -> pl.Series:
        cells, classes = self._vector(node), self._attribute(node, "class")
        if "factor" in classes:
            levels = pl.Series(self._attribute(node, "levels"), dtype=pl.String)
            order = pl.Enum(levels.drop_nulls().unique(maintain_order=True))
            return levels.cast(order).gather(cells - 1)
        if "integer64" in classes:
            whole = pl.Series(cells.to_numpy().view(np.int64))
            return whole.set(whole == -(2**63), None)
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        if "Date" in classes:
            return cells.floor().cast(pl.Int32, strict=False).cast(pl.Date)
        if "POSIXct" in classes:
            moments = (cells.cast(pl.Float64) * 1e6).cast(pl.Int64, strict=False).cast(pl.Datetime)
            return _on_the_clock(moments, next(iter(self._attribute(node, "tzone")), None))
        if "haven_labelled_spss" in classes:
            gaps = cells.is_in(self._attribute(node, "na_values"))
            if bounds := self._attribute(node, "na_range"):
                gaps |= cells.is_between(*bounds)
            return cells.set(gaps.fill_null(False), None)
        return cells


def _on_the_clock(moments: pl.Series, zone: str | None) -> pl.Series:
    """As R shows them: local midnight is the day before in UTC. No zone means this machine's."""
    if zone:
        return moments.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    seconds = moments.dt.epoch("s")
    offsets = {s: time.localtime(s).tm_gmtoff for s in seconds.drop_nulls().unique()}
    shift = seconds.replace_strict(offsets, default=None, return_dtype=pl.Int64)
    return (moments.cast(pl.Int64) + shift * 10**6).cast(pl.Datetime)
