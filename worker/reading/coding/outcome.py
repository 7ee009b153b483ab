"""The two levels of an outcome for which the study names only the event."""

from collections.abc import Sequence

from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.value_counts import Value, ValueCounts, pooled
from fedlogit.worker.reading.tables.spelling import key, section, shown, truth

# One phrase for both faults, so that the coordinator does not learn of a site without cases.
_KIND = "an outcome that needs both its levels declared"


def levels_from_event(need: Need, counters: Sequence[ValueCounts]) -> tuple[str, ...]:
    """The event and the one other value. Anything less sure could turn cases into controls."""
    event = need.variable.event or ""
    values = pooled(counters)
    meaning = truth(event)
    codes_match = any(key(value.text) == key(event) for value in values)

    def spelled(value: Value) -> str:
        return value.text if codes_match or value.label is None else value.label

    if meaning is not None and all(truth(spelled(value)) is not None for value in values):
        return str(1 - meaning), event
    others: dict[str, Value] = {}
    for value in values:
        if key(spelled(value)) != key(event):
            others.setdefault(key(spelled(value)), value)
    if not others:
        return (event,)
    first, *more = others.values()
    advice = (
        f"Give both `levels` under {section(need.name)} in the study, or map this site's "
        "values with `codes` in the data settings."
    )
    if more:
        raise more[0].place.fault(
            more[0].row,
            spelled(more[0]),
            _KIND,
            f"is a second value beside the event {shown(event)}, after {shown(spelled(first))}. "
            + advice,
        )
    if not any(key(spelled(value)) == key(event) for value in values):
        raise first.place.fault(
            first.row,
            spelled(first),
            _KIND,
            f"is the only value, and the event {shown(event)} never occurs, so it may be either "
            f"the other outcome or another word for the event. {advice}",
        )
    return spelled(first), event
