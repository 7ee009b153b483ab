"""Tables of contrasts and of likelihood ratio tests."""

from collections.abc import Mapping, Sequence

from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.coordinator.analyses.comparisons.nested import RatioTest
from fedlogit.report import content, inference
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import fixed, number, p_value


def contrasts(found: StudyResult, rows: Sequence[Coefficient]) -> Table | None:
    if not rows:
        return None
    values, intervals = content.effects(found, rows)
    ratio = inference.ratio_name(found)
    columns = [
        Column("", [row.term for row in rows], numeric=False),
        Column("Estimate", [number(row.estimate) for row in rows]),
        Column("Std. Error", [number(row.std_error) for row in rows]),
        Column("p", [p_value(row.p_value) * inference.has_tests(found) for row in rows]),
        *[Column(ratio.capitalize(), values)] * bool(ratio),
        Column(content.interval_name(found), intervals),
    ]
    return Table(columns, f"Contrasts of the coefficients, {inference.scale(found)}")


def ratio_tests(tests: Mapping[str, RatioTest | str]) -> Table | None:
    """Those that have no result say why in the note."""
    if not tests:
        return None
    rows = [
        [name, *[""] * 4, "none"]
        if isinstance(t, str)
        else [name, t.smaller, t.larger, fixed(t.statistic, 2), str(t.df), p_value(t.p_value)]
        for name, t in tests.items()
    ]
    headings = "Test", "Smaller model", "Larger model", "Chi-squared", "df", "p"
    cells = enumerate(zip(headings, zip(*rows, strict=True), strict=True))
    note = " ".join(f"{name}: {why}." for name, why in tests.items() if isinstance(why, str))
    columns = [Column(heading, own, numeric=i > 2) for i, (heading, own) in cells]
    return Table(columns, "Likelihood ratio tests", note)
