"""What the pooled counts of a guarded exchange allow."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import printable
from fedlogit.common.disclosure.guard import AFTER, FLAGS, Check, Concern, Kind, Stage
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.coordinator.disclosure.earlier_studies import EarlierStudies, is_small

_FAULT = (
    "a site's data do not fit the study, as with an undeclared level, a value out of range or the "
    "logarithm of 0. Which site, column and value stays at the site: each can look in its "
    "worker's log, or run `fedlogit check`"
)
_LEVERAGE = (
    "one patient would dominate a sum, through an extreme value, a steep offset or typed model, or "
    "separation: take the logarithm of a skewed marker, declare missing-value codes, check the "
    "units of typed coefficients, or use `firth`"
)
_ALIKE = "give a series of models the same `complete_cases`, ranges and cut-offs"
_CHANGED = "it asked the same, so a few rows have been corrected, added or removed since"
_DIFFER = "differ by only a few from those of an earlier study"
#: For each kind of count, the kind of concern and its text.
_CONCERNS: dict[str, tuple[Kind, str]] = {
    "size": (
        "size",
        "are few enough to solve for a patient: merge levels, move the cut-off, or use fewer "
        "terms of one variable",
    ),
    "difference": ("difference", f"{_DIFFER}: {_ALIKE}"),
    "remainder": ("difference", f"leave only a few when other totals are subtracted: {_ALIKE}"),
}


@dataclass
class PooledCounts:
    #: Whether the values are real, and may be used.
    passed: bool = False
    #: The stages whose counts were real, and pass once any concerns are approved.
    cleared: set[Stage] = field(default_factory=set)
    concerns: list[Concern] = field(default_factory=list)


def judge(
    checks: Sequence[Check],
    totals: Floats,
    min_cell: int,
    sites: int,
    waived: Collection[str],
    earlier: EarlierStudies,
) -> PooledCounts:
    """`totals` are the flags, the sites' `min_cell` and the counts. Raises for a refusal."""
    flags = dict(zip(FLAGS, (totals != 0).tolist(), strict=False))
    if flags["fault"]:
        raise InputError(_FAULT)
    if flags["min_rows"]:
        raise PolicyError("min_rows", "a site has too few usable rows")
    if not flags["values"]:  # no site had a small count that was not cleared
        return PooledCounts(passed=True, cleared=set(AFTER))
    pooled = PooledCounts()
    if flags["leverage"]:
        pooled.concerns.append(Concern(kind="leverage", text=_LEVERAGE))
    # Unless all sites counted against the strictest rule, they are asked again with it.
    uniform = totals[len(FLAGS)] == min_cell * sites
    starts = accumulate((check.counts for check in checks), initial=len(FLAGS) + 1)
    pooled.cleared = {stage for stage in AFTER if uniform and not flags[stage]}
    found: dict[Kind, str] = {}
    for check, start in zip(checks, starts, strict=False):
        shares = totals[start : start + check.counts]
        if check.stage in pooled.cleared and is_small(shares):
            rows = printable(check.rows)[:600]
            if check.kind == "min_cell":
                reason = f"all sites together have fewer than {min_cell} rows {rows}"
                raise PolicyError("min_cell", reason)
            kind, text = _CONCERNS[check.kind]
            compared = earlier.by_study(shares, checks) if check.kind == "difference" else []
            if earlier.already_opened(compared):
                continue
            if other := next((other for other, own in compared if is_small(own)), None):
                advice = _CHANGED if earlier.asks_the_same(other) else _ALIKE
                text = f"{_DIFFER}, {other.study.name}: {advice}"
            found.setdefault(kind, f"the rows {rows} {text}")
    pooled.concerns += [Concern(kind=k, text=text) for k, text in found.items() if k not in waived]
    return pooled
