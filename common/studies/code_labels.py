"""The layout of the sum by which sites learn whether their value labels agree."""

from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

#: Of a flag, or of an outcome without levels.
_USUAL_CODES = ("0", "1", "2")
#: For each code and then for each variable: a count, a sum and a sum of squares.
POWERS = 3


def undeclared_codes(study: Study) -> dict[str, tuple[str, ...]]:
    """By variable, the codes that a file may label, and whose meaning the study leaves open."""
    return {
        need.name: need.variable.levels or _USUAL_CODES
        for need in study_needs(study)
        if not need.variable.labels and need.kind in ("numeric", "categorical", "binary")
    }
