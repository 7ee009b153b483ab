"""What is said of a lasso or ridge fit."""

from collections.abc import Iterator

from fedlogit.common.studies.penalised import PenaltySummary
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import number

# Rows of a printed path, besides the chosen one. The JSON has them all.
_ROWS = 10


def path(found: StudyResult) -> Table | None:
    if not ((penalty := found.penalty) and penalty.path):
        return None
    every = -(-len(penalty.path) // _ROWS)
    points = [
        point
        for place, point in enumerate(penalty.path)
        if place % every == 0 or point.strength == penalty.strength
    ]
    chosen = ["chosen" * (point.strength == penalty.strength) for point in points]
    folds = "one site left out at a time" if penalty.folds == "sites" else "cut within every site"
    return Table(
        [
            Column("Strength", [number(point.strength) for point in points]),
            Column("Not zero", [str(point.nonzero) for point in points]),
            Column("Held-out deviance", [number(point.held_out_deviance) for point in points]),
            Column("SE", [number(point.std_error) for point in points]),
            Column("", chosen, numeric=False),
        ],
        f"Choice of the strength ({penalty.fold_count} folds, {folds}; lower is better)",
        "The deviance is per patient. Its SE is that of the difference from the chosen strength.",
    )


def sentences(penalty: PenaltySummary, folds: str) -> Iterator[str]:
    """For the methods paragraph. `folds` describes those of the cross-validation."""
    name = "The lasso (Tibshirani 1996)" if penalty.kind == "lasso" else "A ridge penalty"
    strength = f"lambda = {penalty.strength:.4g}, as glmnet defines it"
    yield f"{name} was applied to the coefficients of the standardised predictors ({strength})."
    if penalty.path:
        yield (
            f"Of {len(penalty.path)} strengths, that one had the least held-out deviance in a "
            f"cross-validation ({folds})."
        )
    if penalty.kind == "lasso":
        yield f"Of {penalty.penalised} penalised coefficients, {penalty.nonzero} were not zero."
