"""Which faults a site may always tell under its own name: those that no patient decides."""

from fedlogit.common.errors import DataError

#: A DataError's kinds that follow from a file's header or the site's settings alone.
_OF_THE_FILE = {
    "no such column",
    "two columns with one name",
    "no such sheet",
    "a workbook with several sheets of data",
    "no data file",
    "no data files",
    "no rows",
    "a file that cannot be read",
    "a file of an unknown format",
    "a damaged or incomplete file",
    "a library for the site's data format is not installed",
    "a mistyped name in the site's data settings",
    "a query that fails",
    "the query failed",
    "the database cannot be reached",
}


def is_about_the_file(error: Exception) -> bool:
    return isinstance(error, DataError) and error.kind in _OF_THE_FILE
