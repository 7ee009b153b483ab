"""Balance, overlap and the effective sample size, and what to warn of."""

from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.queries.effects import SCORE_GROUPS, ArmSums
from fedlogit.common.studies.effects import IMBALANCE, Balance, Columns, Effect, ScoreGroup
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.engine.routine import Context

#: Overlap is poor if this share of the target population is where one arm is rare.
_UNMATCHED, _RARE = 0.1, 0.05
#: Weights are uneven if they leave an arm less than this share of its patients.
_UNEVEN = 0.25


def balance(context: Context, profile: Profile, data_sets: Sequence[ArmSums]) -> list[Balance]:
    """Averaged over the completed data sets. A 0/1 column's variance is p (1 - p) (Austin 2009)."""
    columns = Columns.of(context.design, context.study.treatment).propensity
    binary = np.array([profile.is_binary(j) for j in columns])

    def differences(sums: ArmSums) -> Floats:
        n = sums.plain[:, :1]
        plain, weighted = sums.plain / n, sums.weighted / sums.weighted[:, :1]
        variance = (sums.squares / n - plain**2) * np.where(binary, 1, n / np.maximum(n - 1, 1))
        spread = np.sqrt(variance.mean(axis=0)[1:])
        return np.array([(means[1] - means[0])[1:] / spread for means in (plain, weighted)])

    found = np.mean([differences(sums) for sums in data_sets], axis=0).T.tolist()
    return [
        Balance(term=context.design.names[j], before=before, after=after)
        for j, (before, after) in zip(columns[1:], found, strict=True)
    ]


def effective_sizes(data_sets: Sequence[ArmSums]) -> Floats:
    return np.asarray(np.mean([s.weighted[:, 0] ** 2 / s.squared_weights for s in data_sets], 0))


def score_groups(counts: Floats, least: int) -> list[ScoreGroup]:
    """Joins neighbouring tenths until each arm has `least` patients or more in each, or none."""
    whole, edges = np.rint(counts).astype(int), [0]

    def is_sound(start: int, end: int) -> bool:
        return all(n == 0 or n >= least for n in whole[:, start:end].sum(axis=1))

    for end in range(1, SCORE_GROUPS):
        if is_sound(edges[-1], end) and is_sound(end, SCORE_GROUPS):
            edges.append(end)
    sums = np.add.reduceat(whole, edges, axis=1).T.tolist()
    return [
        ScoreGroup(low=a / SCORE_GROUPS, high=b / SCORE_GROUPS, control=control, treated=treated)
        for a, b, (control, treated) in zip(edges, [*edges[1:], SCORE_GROUPS], sums, strict=True)
    ]


def _unmatched(effect: Effect, counts: Floats) -> float:
    """The share of the target population in the outer tenths, where the other arm is rare."""
    control, treated = counts
    both = control + treated
    if effect.estimand == "att":
        return float(treated[-1] * (control[-1] < _RARE * both[-1]) / treated.sum())
    rare = treated[0] < _RARE * both[0], control[-1] < _RARE * both[-1]
    # A treatment that is rare for everyone puts all scores in one tenth, and they still overlap.
    apart = treated[0] < treated.sum() / 2, control[-1] < control.sum() / 2
    return float(both[[0, -1]] @ np.logical_and(rare, apart) / both.sum())


def cautions(effect: Effect, table: Sequence[Balance], counts: Floats) -> Iterator[str]:
    """`counts` are by arm and tenth of the score."""
    advice = "Consider the estimand overlap, or narrow the population with `include`."
    if effect.estimand != "overlap":
        if _unmatched(effect, counts) > _UNMATCHED:
            yield (
                f"Poor overlap: over {_UNMATCHED:.0%} of the target population have a propensity "
                f"score near 0 or 1, where few patients are in the other arm. {advice}"
            )
        for arm in effect.control, effect.treated:
            if arm.effective_n < _UNEVEN * arm.n:
                yield (
                    f"Poor overlap: a few large weights leave the {arm.n:,} patients with "
                    f"{quoted(effect.treatment)} = {arm.level} an effective sample size of "
                    f"{arm.effective_n:,.0f}, and the interval may be too narrow. {advice} "
                    "`truncate` limits the weights."
                )
    left = sorted((row for row in table if abs(row.after) > IMBALANCE), key=lambda r: -abs(r.after))
    if left and effect.estimator != "standardisation":
        yield (
            f"Imbalance remains after weighting: the standardised difference is over {IMBALANCE} "
            f"for {listed([row.term for row in left])}, and reaches {abs(left[0].after):.2f}. Add "
            "squares, splines or interactions of the confounders to the formula."
        )
