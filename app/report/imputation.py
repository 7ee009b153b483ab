"""An imputed fit beside the fit to the complete rows."""

from fedlogit.common.studies.results import StudyResult
from fedlogit.report import inference
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import count, fixed, number


def table(found: StudyResult) -> Table | None:
    if not ((summary := found.imputation) and summary.missing):
        return None
    rows, complete = found.coefficients, summary.complete_cases
    columns = [Column("", [row.label for row in rows], numeric=False)]
    for label, own in ("Imputed", rows), ("Complete cases", complete):
        if own:
            columns.append(Column(label, [number(row.estimate) for row in own]))
            columns.append(Column("SE", [number(row.std_error) for row in own]))
    columns.append(Column("Missing information", [f"{summary.fmi[row.label]:.0%}" for row in rows]))
    gaps = (f"{name}: {'a few' if n is None else count(n)}" for name, n in summary.missing.items())
    notes = [
        f"Values imputed: {', '.join(gaps)}.",
        f"Complete rows: {count(summary.complete_n)}." if summary.complete_n is not None else "",
        f"The chains {'settled' if summary.converged else 'did NOT settle'} in {summary.cycles} "
        f"cycles (R-hat {fixed(summary.r_hat, 2)}, drift {fixed(summary.drift, 2)} SE).",
        summary.note,
    ]
    title = f"Multiple imputation ({summary.m} data sets, seed {summary.seed}): "
    title += f"coefficients {inference.scale(found)}"
    return Table(columns, title, " ".join(filter(None, notes)))
