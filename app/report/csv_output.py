"""CSV that a spreadsheet opens without running any of it."""

import polars as pl

#: Spreadsheets skip leading spaces before they look for a formula, and some take full-width signs.
_FORMULA = r"^(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r])"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def _as_text(cells: pl.Expr) -> pl.Expr:
    risky = cells.str.contains(_FORMULA) & ~cells.str.contains(_NUMBER)
    return pl.when(risky).then("'" + cells).otherwise(cells).name.keep()


def to_csv(frame: pl.DataFrame) -> str:
    """An apostrophe goes before any text, a column's name too, that could pass for a formula."""
    names = pl.DataFrame({"name": frame.columns}).select(_as_text(pl.col("name"))).to_series()
    safe = frame.with_columns(_as_text(pl.col(pl.String)))
    return safe.rename(dict(zip(frame.columns, names, strict=True))).write_csv()
