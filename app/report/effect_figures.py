"""The figures of a treatment's effect. Each can be read in black and white."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from fedlogit.common.studies.effects import IMBALANCE, Balance
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import survival
from fedlogit.report.document import SHORT, Picture, sentences
from fedlogit.report.scripts import wrapped
from fedlogit.report.svg import BLUE, GREY, ORANGE
from fedlogit.report.treatment_effect import arm_name, effect_in


def balance(found: StudyResult) -> Picture | None:
    if not found.balance:
        return None
    rows = sorted(found.balance, key=lambda row: -max(abs(row.before), abs(row.after)))
    caption = sentences(
        f"Terms to the left of the dashed line, at {IMBALANCE}, are usually called balanced.",
        len(rows) > SHORT and f"These are the {SHORT} that differ most, of {len(rows)}.",
    )
    draw = partial(_balance, rows[:SHORT])
    return Picture("balance", "Balance before and after weighting", caption, draw)


def _balance(rows: Sequence[Balance]) -> Figure:
    labels = [wrapped(row.term, 36) for row in rows]
    figure = Figure((7, min(1.1 + 0.2 * len(rows) * max(map(_lines, labels)), 9)))
    axes, at = figure.subplots(), np.arange(len(rows))
    before, after = np.abs([[row.before, row.after] for row in rows]).T
    axes.axvline(IMBALANCE, linestyle="--", color=GREY, linewidth=0.8)
    axes.hlines(at, before, after, color=GREY, linewidth=0.5)
    axes.plot(before, at, "o", color=ORANGE, markerfacecolor="white", label="Before", clip_on=False)
    axes.plot(after, at, "s", color=BLUE, markersize=5, label="After", clip_on=False, zorder=3)
    axes.set_yticks(at, labels)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlim(0, 1.08 * max(IMBALANCE, *before, *after))
    axes.set_xlabel("Absolute standardised difference")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def _lines(label: str) -> int:
    return label.count("\n") + 1


def overlap(found: StudyResult) -> Picture:
    joined = any(group.high - group.low > 0.15 for group in effect_in(found).overlap)
    caption = sentences(
        "Where only one arm has patients, the data hold no comparison.",
        joined and "A wide bar joins tenths that have few patients, and shows their average.",
    )
    return Picture("overlap", "Overlap of the propensity scores", caption, partial(_overlap, found))


def _overlap(found: StudyResult) -> Figure:
    effect, figure = effect_in(found), Figure((7, 2.8))
    axes, starts = figure.subplots(), [group.low for group in effect.overlap]
    widths = np.array([group.high - group.low for group in effect.overlap])
    control, treated = np.array([[g.control, g.treated] for g in effect.overlap]).T / (10 * widths)
    bars = [
        axes.bar(starts, treated / effect.treated.n, widths, align="edge", color=BLUE, ec="white"),
        axes.bar(
            starts, -control / effect.control.n, widths,
            align="edge", color="white", edgecolor=ORANGE,
        ),
    ]  # fmt: skip
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    axes.set(xlim=(0, 1), xticks=np.linspace(0, 1, 11), xlabel="Propensity score")
    axes.set_ylabel("Share of the arm's patients")
    names = [wrapped(arm_name(found, arm), 40) for arm in (effect.treated, effect.control)]
    figure.legend([each[0] for each in bars], names, loc="outside upper right", ncols=2)
    return figure


def curves(found: StudyResult) -> Picture | None:
    effect = effect_in(found)
    if not (effect.control.curve or effect.treated.curve):
        return None
    caption = sentences(
        "Lines join the estimates at the cuts of a grid of times.",
        not found.cluster and "Shaded bands are 95% intervals that take the weights as known.",
    )
    return Picture("survival", "Weighted survival curves", caption, partial(_curves, found))


def _curves(found: StudyResult) -> Figure:
    effect, figure = effect_in(found), Figure((7, 3.6))
    axes, lines = figure.subplots(), []
    for arm, colour, dashes in (effect.treated, BLUE, "-"), (effect.control, ORANGE, "--"):
        points = [[p.time, p.survival, p.conf_low, p.conf_high] for p in arm.curve]
        x, y, low, high = np.array([[0, 1, 1, 1], *points], float).T
        lines += axes.plot(x, y, color=colour, linestyle=dashes)
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlim=(0, None), ylim=(0, 1.02), ylabel="Weighted survival")
    axes.set_xlabel(wrapped(survival.time_label(found), 70))
    names = [wrapped(arm_name(found, arm), 40) for arm in (effect.treated, effect.control)]
    axes.legend(lines, names, loc="best")
    return figure
