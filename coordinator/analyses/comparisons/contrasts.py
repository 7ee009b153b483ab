"""Linear combinations of a fit's coefficients. They need nothing more of the sites."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import hint, listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.coordinator.analyses.results import Remarks, coefficient

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BEFORE = re.compile(rf"\s*([+\-\u2212])?\s*(?:({_NUMBER})\s*\*\s*)?")
_AFTER = re.compile(rf"\s*(?:([*/])\s*({_NUMBER})\s*)?(?=[+\-\u2212]|$)")


def weights_of(text: str, names: Sequence[str]) -> Floats:
    """Reads `a - b`, `10 * age` or `a / 2 + b / 2`. A name may be in back-quotes."""
    spellings = {own: j for j, name in enumerate(names) for own in (name, f"`{name}`")}
    longest_first, weights, at = sorted(spellings, key=len, reverse=True), np.zeros(len(names)), 0
    while at < len(text):
        before = _BEFORE.match(text, at)
        assert before
        start = before.end()
        matches = (
            (name, _AFTER.match(text, start + len(name)))
            for name in longest_first
            if text.startswith(name, start)
        )
        name, after = next(((name, end) for name, end in matches if end), ("", None))
        if after is None:
            word = re.split(r"\s[+\-*/]|$", text[start:])[0].strip()
            raise InputError(
                f"the contrast {quoted(text)} has no coefficient at {quoted(word or 'its end')}"
                f"{hint(word, names)}. Add and subtract multiples of {listed(names, 12)}"
            )
        by = float(after[2] or 1)
        by = by if after[1] != "/" else 1 / by if by else math.inf
        weights[spellings[name]] += (1 if before[1] in (None, "+") else -1) * (
            float(before[2] or 1) * by
        )
        at = after.end()
    if not weights.any() or not (np.abs(weights) < 1e100).all():
        raise InputError(f"the contrast {quoted(text)} needs finite weights that are not all 0")
    return weights


def contrast(found: StudyResult, text: str, label: str | None = None) -> Coefficient:
    """With a Wald test and interval. Under t tests it takes the least df of its coefficients."""
    rows = found.coefficients
    if not rows or found.covariance is None:
        why = "a penalised fit has" if found.penalty else "this result has"
        raise InputError(f"a contrast needs the coefficients' covariance, and {why} none")
    weights = weights_of(text, [row.label for row in rows])
    estimate = float(weights @ [row.estimate for row in rows])
    error = math.sqrt(max(weights @ np.array(found.covariance) @ weights, 0))
    dfs = (row.df for row, weight in zip(rows, weights, strict=True) if weight)
    df = min(filter(None, dfs), default=None)
    return coefficient(label or text, estimate, error, found.family, df)


def with_contrasts(wanted: Mapping[str, str], found: StudyResult) -> StudyResult:
    """A term that the fit has left out costs the result only that contrast."""
    rows, warnings = [], []
    for label, text in wanted.items():
        try:
            rows.append(contrast(found, text, label))
        except InputError as error:
            warnings.append(f"A contrast was left out: {error}.")
    return Remarks({"contrasts": rows}, warnings).added_to(found)
