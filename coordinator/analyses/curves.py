"""What a result says about the forms of its terms."""

from collections.abc import Iterator

from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.contrasts import unlike_r
from fedlogit.common.formulas.design import Design


def curved_columns(design: Design) -> dict[str, list[int]]:
    """For each spline, the columns that a straight line lacks, in interactions too, as in rms."""
    return {
        factor.name: [
            j
            for j, parts in enumerate(design.parts)
            if any(part.factor in factor.columns[1:] for part in parts)
        ]
        for factor in design.formula.factors
        if factor.kind == "rcs"
    }


def differences_from_r(design: Design) -> Iterator[str]:
    for term in unlike_r(design.formula, design.levels):
        comparison = next(factor for factor in term.factors if factor.is_comparison)
        yield (
            f"In R, {quoted(term.name)} would also have a coefficient for the rows where the "
            "comparison is false, as R makes it a factor. Here it is one 0/1 column. For R's "
            f"model, write {quoted('factor' + comparison.name.removeprefix('I'))}."
        )
