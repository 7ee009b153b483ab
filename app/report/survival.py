"""What is said about survival curves, in the terminal and in a report."""

from collections.abc import Iterator

from fedlogit.common.formulas.formula import parse
from fedlogit.common.studies.follow_up import Curves, GroupCurve, Interval, Point
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import count, counted, fixed, number, p_value, span
from fedlogit.report.wording import Wording


def curves_in(found: StudyResult) -> Curves:
    assert found.curves is not None
    return found.curves


def kinds(found: StudyResult) -> list[str]:
    """The competing events, if there are any."""
    return list(curves_in(found).groups[0].events_by_kind)


def heading(found: StudyResult) -> str:
    return "Cumulative incidence" if kinds(found) else "Kaplan-Meier curves"


def time_label(found: StudyResult) -> str:
    return Wording(found.variables).with_unit(parse(found.formula).outcome.inner[-2].name)


def grouping(found: StudyResult) -> str:
    wording = Wording(found.variables)
    return " and ".join(wording.label(f.subject) for f in parse(found.formula).factors)


def group_names(found: StudyResult) -> list[str]:
    """With the dictionary's labels for their levels."""
    factors = parse(found.formula).factors
    words, name = Wording(found.variables), factors[0].subject if len(factors) == 1 else ""
    return [words.level(name, group.level) for group in curves_in(found).groups]


def shown_time(time: float | None) -> str:
    return f"{time:,.0f}" if time and time == round(time) else number(time, brief=True)


def log_rank(curves: Curves) -> str:
    if not (test := curves.log_rank):
        return ""
    p = p_value(test.p_value, brief=True)
    return f"chi-squared {test.statistic:.2f} on {test.df} df, p {'= ' * (p[0] != '<')}{p}"


def facts(found: StudyResult) -> list[tuple[str, str]]:
    curves, dropped = curves_in(found), found.dropped.rows
    cuts = max(len(group.curve) for group in curves.groups)
    grid = f"{counted(cuts, 'cut')} at round times, so the estimates are close to exact ones"
    if curves.min_events > 1:
        grid = f"{counted(cuts, 'cut')}, with {curves.min_events} or more events between, or none"
    lines = [
        ("Formula", " ".join(found.formula.split())),
        ("Sites", ", ".join(found.sites)),
        (
            "Rows",
            count(found.n) + (f"; {count(dropped)} incomplete left out" if dropped else ""),
        ),
        ("Events", count(found.events or 0) + f" (status {found.event})" * (found.event == "2")),
        ("Median follow-up", shown_time(curves.median_follow_up) or "beyond the curves"),
        ("Log-rank test" + ", any event" * bool(kinds(found)), log_rank(curves)),
        ("Grid of times", grid),
    ]
    return [line for line in lines if line[1]]


def _median(group: GroupCurve) -> str:
    # The curve may end before follow-up does, so "not reached" would claim too much.
    later = f">{shown_time(group.curve[-1].time)}" if group.curve else ""
    if group.median is None:
        return later
    high = shown_time(group.median_conf_high) or later
    return f"{shown_time(group.median)} ({shown_time(group.median_conf_low)} to {high})"


def _mean(mean: Interval | None) -> str:
    if mean is None:
        return ""
    value, low, high = map(shown_time, (mean.estimate, mean.conf_low, mean.conf_high))
    return f"{value} ({low} to {high})"


def _share(value: float | None, low: float | None, high: float | None) -> str:
    bounds = span(fixed(low, 3), fixed(high, 3))
    return fixed(value, 3) + f" ({bounds})" * bool(bounds)


def by_group(found: StudyResult) -> Table:
    curves = curves_in(found)
    groups = curves.groups
    columns = [
        Column(grouping(found), group_names(found), numeric=False),
        Column("Patients", [count(group.n) for group in groups]),
        Column("Events", [count(group.events) for group in groups]),
        *(
            Column(f"Status {k}", [count(g.events_by_kind[k]) for g in groups])
            for k in kinds(found)
        ),
        Column("Median (95% CI)", list(map(_median, groups))),
        Column("Restricted mean (95% CI)", [_mean(group.restricted_mean) for group in groups]),
        Column("Difference (95% CI)", [_mean(g.restricted_mean_difference) for g in groups]),
    ]
    note = (
        f"The restricted mean is the mean time without an event up to {shown_time(curves.horizon)}."
    )
    return Table(
        columns, f"Time to the first event: {time_label(found)}", note * bool(curves.horizon)
    )


def at_times(found: StudyResult) -> Table:
    named = zip(group_names(found), curves_in(found).groups, strict=True)
    rows: list[tuple[str, Point]] = [(name, point) for name, group in named for point in group.at]
    points = [point for _, point in rows]

    def incidence(kind: str) -> Iterator[str]:
        for point in points:
            own = point.incidence.get(kind, Interval())
            yield _share(own.estimate, own.conf_low, own.conf_high)

    columns = [
        Column(grouping(found), [name for name, _ in rows], numeric=False),
        Column("Time", [f"{point.time:,.9g}" for point in points]),
        Column("At risk", ["" if p.at_risk is None else count(p.at_risk) for p in points]),
        Column("Survival (95% CI)", [_share(p.survival, p.conf_low, p.conf_high) for p in points]),
        *(Column(f"Incidence of {kind}", list(incidence(kind))) for kind in kinds(found)),
        Column("", list(map(_remark, points)), numeric=False),
    ]
    note = "A number at risk leaves out the events at that very time, unless there are many."
    hidden = curves_in(found).min_events > 1
    return Table(columns, "Estimates at the times asked for", note * hidden)


def _remark(point: Point) -> str:
    return (
        "after the curve's end" if point.survival is None else "interpolated" * point.interpolated
    )


def method_sentences(found: StudyResult) -> Iterator[str]:
    curves, by = curves_in(found), grouping(found)
    yield (
        f"The time to the first event was described{f' by {by}' * bool(by)} with the Kaplan-Meier "
        "estimator, with 95% confidence intervals from Greenwood's variance on the log scale."
    )
    if kinds(found):
        yield "The cumulative incidence of each competing event was that of Aalen and Johansen."
    if curves.log_rank:
        yield "The groups' rates of any event were compared by the log-rank test."
    if curves.horizon:
        yield f"Mean survival was restricted to a time of {shown_time(curves.horizon)}."
    yield "Median follow-up was estimated by the reverse Kaplan-Meier method."
    least = curves.min_events
    enough = f", each with at least {least} events or none in each group" * (least > 1)
    yield (
        f"The sites gave counts and summed times in common intervals{enough}, in place of event "
        "times, so the estimates and the test approximate those of the pooled records."
    )
