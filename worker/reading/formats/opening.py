"""From a file's bytes to its table. The content decides the format, as many an `.xls` is text."""

import fnmatch
import io
import re
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import PurePosixPath

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import (
    COMPRESSIONS,
    Content,
    decompressed,
    members,
    unpacking,
)
from fedlogit.worker.reading.formats.text_stream import marked_encoding
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.table import Table

# Anything else in a folder is taken for data: an error is better than patients left out unseen.
_NOT_DATA = (
    *(".*", "~*", "_success", "_*metadata", "#*#", "*~", "readme*", "thumbs.db", "desktop.ini"),
    *("*.part", "*.partial", "*.filepart", "*.tmp", "*.temp", "*.tmp.*", "*.part.*"),
    *("*.crdownload", "*.download", "*.swp", "*.lock", "*.lck", "*.bak", "*.log", "*.done"),
    *("*.md", "*.pdf", "*.doc", "*.docx", "*.toml", "*.md5", "*.sha256", "*.crc", "*.sas7bcat"),
    *("*-wal", "*-shm", "*-journal"),
)
_STARTS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",
    rb"\xfd7zXZ\0": "xz",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"PK(\x03\x04|\x05\x06)": "ZIP",
    rb".{257}ustar(\0|  \0)": "tar",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|FEA1\0": "other",
    rb"PAR1[\x15\x19]": "Parquet",  # A header may begin with a gene called PAR1.
    rb"ARROW1\0|\xff\xff\xff\xff": "Feather",
    rb"\xd0\xcf\x11\xe0": "Excel",
    rb"SQLite format 3\0": "SQLite",
    rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}": "R",
    rb"<stata_dta>": ".dta",
    rb"\$FL[23]": ".sav",
    rb"HEADER RECORD\*{7}LIB": ".xpt",
    rb"\0{12}\xc2\xea\x81\x60": ".sas7bdat",
}
_TEXTS = {
    r'\[\s*(\{|\]\s*$)|\{\s*"': "JSON",
    r"(?i)<(\?xml|!doctype|!--|html|head|body|meta|style|table|div|form|(ss:)?workbook)"
    r"|mime-version:": "markup",
}
_SUFFIXES = {".parquet": "Parquet", ".feather": "Feather", ".xlsx": "Excel", ".rds": "R"}
_SUFFIXES |= dict.fromkeys((".json", ".jsonl", ".ndjson"), "JSON")
_STATISTICAL = (".dta", ".sav", ".por", ".sas7bdat", ".xpt")
#: As in a gzipped file in a gzipped tar archive. Some archives hold themselves.
_MOST_LAYERS = 4


def is_data(name: str, settings: DataSettings) -> bool:
    """Of a file in a folder."""
    return fnmatch.fnmatchcase(name.lower(), (settings.pattern or "*").lower()) and _may_be(name)


def _may_be(name: str) -> bool:
    return not any(fnmatch.fnmatchcase(name.lower(), other) for other in _NOT_DATA)


def format_of(content: Content) -> str | None:
    """None for delimited text."""
    start = content.read(1024)
    for mark, form in _STARTS.items():
        if re.match(mark, start, re.DOTALL):
            return form
    text = start.decode(marked_encoding(start) or "latin-1", "ignore").lstrip()
    for pattern, form in _TEXTS.items():
        if re.match(pattern, text):
            return form
    return content.suffix if content.suffix in _STATISTICAL else _SUFFIXES.get(content.suffix)


def open_table(
    content: Content, settings: DataSettings, wanted: Sequence[str], layers: int = 0
) -> Table:
    form = format_of(content)
    if form == "other" or layers > _MOST_LAYERS:
        raise DataError(
            f"{content.title} is packed in a way that cannot be read here. Unpack it, or save the "
            "table as CSV or Parquet.",
            kind="a file of an unknown format",
        )
    if form in COMPRESSIONS:
        return open_table(decompressed(content, form), settings, wanted, layers + 1)
    if form == "ZIP" and _is_workbook(content):
        form = "Excel"
    if form in ("ZIP", "tar"):
        return _from_archive(content, form, settings, wanted, layers + 1)
    table = _read(content, form, settings, wanted)
    limits.check_columns(table.title, len(table.names))
    return table


def _is_workbook(content: Content) -> bool:
    if content.suffix in (".xlsx", ".xlsm", ".xlsb", ".ods"):
        return True
    with content.open() as stream, unpacking(content.title, "ZIP"):
        whole = stream if content.path else io.BytesIO(stream.read())
        return bool({"[Content_Types].xml", "mimetype"} & set(zipfile.ZipFile(whole).namelist()))


def _from_archive(
    content: Content, form: str, settings: DataSettings, wanted: Sequence[str], layers: int
) -> Table:
    files = {n: f for n, f in members(content, form).items() if _may_be(PurePosixPath(n).name)}
    # `sheet` chooses among the files if there are several, and otherwise within the one.
    inner = settings.model_copy(update={"sheet": None}) if len(files) > 1 else settings
    tables = {n: partial(open_table, file, inner, wanted, layers) for n, file in files.items()}
    return choose(tables, content.title, "file", settings, wanted)


def _read(
    content: Content, form: str | None, settings: DataSettings, wanted: Sequence[str]
) -> Table:
    """Each reader is imported only by those who need it."""
    if form in ("Parquet", "Feather"):
        from fedlogit.worker.reading.formats.arrow import ArrowFile

        return ArrowFile(content, form)
    if form == "Excel":
        from fedlogit.worker.reading.formats.excel import open_workbook

        return open_workbook(content, settings, wanted)
    if form == "markup":
        from fedlogit.worker.reading.formats.markup import open_markup

        return open_markup(content, settings, wanted)
    if form == "JSON":
        from fedlogit.worker.reading.formats.json_records import open_json

        return open_json(content, settings, wanted)
    if form == "R":
        from fedlogit.worker.reading.formats.r_files import open_r

        return open_r(content, settings, wanted)
    if form == "SQLite":
        from fedlogit.worker.reading.formats.sqlite_file import open_sqlite

        return open_sqlite(content, settings, wanted)
    if form:
        from fedlogit.worker.reading.formats.stat_files import open_stat_file

        return open_stat_file(content, form, settings, wanted)
    from fedlogit.worker.reading.formats.delimited import Delimited

    return Delimited(content, settings, wanted)
