"""Numbers as a reader wants them, whatever their size. A number that is absent is blank."""

import math


def number(value: float | None, *, brief: bool = False) -> str:
    """Four decimals, and never fewer than four significant digits. With `brief`, three digits."""
    if value is None:
        return ""
    size = abs(value)
    if size and not 1e-3 <= size < 1e7:
        return f"{value:.{3 - brief}e}"
    power = math.floor(math.log10(size or 1))
    decimals = max(0, 2 - power) if brief else 2 if size >= 1000 else max(4, 3 - power)
    return f"{value:.{decimals}f}"


def fixed(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return f"{value:z.{decimals}f}" if abs(value) < 1e7 else f"{value:.3e}"


def count(value: float) -> str:
    return f"{value:,.0f}"


def counted(value: float, noun: str) -> str:
    return f"{count(value)} {noun}{'' if value == 1 else 's'}"


def p_value(value: float | None, *, brief: bool = False) -> str:
    """As R prints it, or with `brief` as a medical journal does."""
    if value is None:
        return ""
    if value >= 0.001:
        return f"{value:.3f}" if brief else f"{value:.4f}"
    return "<0.001" if brief else "<2e-16" if value < 2e-16 else f"{value:.1e}"


def odds_ratios(*logs: float | None, brief: bool = False) -> list[str]:
    """An estimate and its bounds, from their logarithms, to digits that tell them apart from 1.

    With `brief`, an extreme ratio is only said to be one.
    """
    largest = max((abs(log) for log in logs if log is not None), default=0)
    decimals = max(2, 1 - math.floor(math.log10(largest))) if 0 < largest < 1 else 2

    def ratio(log: float) -> str:
        if brief and abs(log) > math.log(1000):
            return ">1,000" if log > 0 else "<0.001"
        if decimals > 8 or abs(log) > 700:
            return f"exp({log:.3g})"
        value = math.exp(log)
        if not 1e-3 <= value < 1e5:
            return f"{value:.2e}"
        return f"{value:.{max(decimals, 1 - math.floor(math.log10(value))) * (value < 100)}f}"

    return ["" if log is None else ratio(log) for log in logs]


def span(low: str, high: str) -> str:
    return f"{low} to {high}" if low and high else ""
