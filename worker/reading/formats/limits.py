"""How large a file's parts may be. Real exports stay far below; a bomb is refused at once."""

from fedlogit.common.errors import DataError

MAX_LINE_BYTES = 4 * 2**20
MAX_COLUMNS = 50_000
#: Anything may unpack to this size, and beyond it to so many times the size of its file.
FREE_BYTES = 128 * 2**20
MAX_EXPANSION = 200
#: A sheet is held as a full rectangle. It may span this many cells, or so many for each filled one.
FREE_CELLS = 2_000_000
MAX_SPARSENESS = 100
KIND = "a file beyond the size limits"


def long_line(title: str) -> DataError:
    return DataError(
        f"{title} has a line that is longer than the limit of {MAX_LINE_BYTES / 2**20:g} MiB. A "
        "table has a line for each patient; is this the right file?",
        kind=KIND,
    )


def check_columns(title: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"{title} has more than the limit of {MAX_COLUMNS:,} columns. Export only those that "
            "studies need.",
            kind=KIND,
        )


def check_expansion(title: str, size: int, file_size: int) -> None:
    if size > max(FREE_BYTES, MAX_EXPANSION * file_size):
        raise DataError(
            f"{title} expands to more than the limit of {MAX_EXPANSION} times its size. If it is "
            "a real export, unpack it or save it as plain CSV.",
            kind=KIND,
        )


def check_extent(title: str, height: int, width: int, filled: int) -> None:
    check_columns(title, width)
    if height * width > max(FREE_CELLS, MAX_SPARSENESS * filled):
        raise DataError(
            f"{title} spans {height:,} rows and {width:,} columns, which is more than the limit of "
            f"{MAX_SPARSENESS} cells for each that is filled. Delete the cells that lie far from "
            "the table, or save it as CSV.",
            kind=KIND,
        )
