"""Warnings for where the synthetic data method's assumptions are in doubt."""

import math
from collections.abc import Iterator, Sequence

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.extension.options import external_size, job, marker_factors
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.formula import Term
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import Coefficient
from fedlogit.common.studies.study import Study

_INSTEAD = "Compare with the direct fit, or with --estimator cspml."


def of_the_study(study: Study, design: Design, synthetic_rows: int) -> Iterator[str]:
    imputed, model = marker_factors(study), job(study).external
    known = [_spanned(term) for term in model.parsed.terms] if model else None
    extra = [
        term.name
        for term in design.formula.terms
        if known is not None and set(term.factors).isdisjoint(imputed)
        if _spanned(term) not in known
    ]
    if extra:
        yield (
            f"The external model lacks {listed(extra)}, so the synthetic rows pull that effect "
            f"towards none, with too small a standard error. {_INSTEAD}"
        )
    size = external_size(study)
    # Rounding the advised number of replicates can exceed the size by a third.
    if size and synthetic_rows > 1.5 * size:
        yield (
            f"There are {synthetic_rows:,} synthetic rows, but the external study had {size:,}, "
            "so the standard errors claim more than it knew."
        )


def _spanned(term: Term) -> frozenset[object]:
    """The same for `x` and `C(x)`."""
    return frozenset(factor.steps for factor in term.factors)


def of_the_markers(
    study: Study, design: Design, direct: Sequence[Coefficient], extended: Sequence[Coefficient]
) -> Iterator[str]:
    """The external model says little about a marker, so its coefficient should hardly move."""
    imputed = set(marker_factors(study))
    # A known residual SD does inform it, and few imputations add Monte Carlo error.
    limit = max(1 if get_family(study.family).binary else 2, 5 / math.sqrt(job(study).imputations))
    for parts, before, after in zip(design.parts, direct, extended, strict=True):
        moved = abs(after.estimate - before.estimate) / (before.std_error or math.inf)
        if moved > limit and any(part.factor in imputed for part in parts):
            yield (
                f"The estimate for {quoted(after.term)} is {moved:.1f} standard errors from the "
                "direct fit's. The imputation may not suit the marker: if that is skewed, "
                f"transform it, as with log(). {_INSTEAD}"
            )
