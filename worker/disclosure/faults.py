"""Which faults a site with a format 2 policy may own up to: those that no patient decides."""

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import DataError, PolicyError
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.sums.rows import Rows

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


def check_rows_openly(policy: Policy, study: Study, rows: Rows) -> None:
    """Raises if the site has too few rows, and may say so under its own name."""
    if not policy.guards:
        policy.check_rows(policy.patients(study, rows.weights, rows.n))
    # A condition that one patient meets would show which site has them.
    for need in study_needs(study) if rows.n == 0 < policy.min_rows and not study.include else ():
        # A range that only one patient is in would show, by its silence, which site has them.
        unaimed = need.variable.out_of_range == "error"
        if unaimed and not need.optional and rows.missing.get(need.name, 0) == rows.dropped:
            raise PolicyError("min_rows", f"the site has no value of {quoted(need.name)}")
