"""From the values that a column holds at all sites to its levels."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.levels import Levels
from fedlogit.worker.reading.coding.outcome import levels_from_event
from fedlogit.worker.reading.coding.value_counts import Value, ValueCounts, pooled
from fedlogit.worker.reading.tables.spelling import (
    TRUTH_PAIRS,
    TRUTH_WORDS,
    fold,
    key,
    leading_zeros,
    listed,
    looks_numeric,
    plain_number,
    section,
    shown,
    tidy,
    toml_string,
    truth,
)

_PUNCTUATION = re.compile(r"[.,;:]+$|(?<=[^\W\d])[ _-]+(?=\w)")
#: Words for no that sort after their word for yes.
_NO = ("nein", "nee", "nej", "nei", "нет")
_OPEN_TOP = re.compile(r"(>=?|≥) ?\d+|\d+ ?(\+|or more)", re.IGNORECASE)
_QUANTITY = re.compile(r"[<>≤≥=~$€£ ]*[+-]?[\d.,]+ ?[^\d\s]*")


def outcome_levels(need: Need, counters: Sequence[ValueCounts]) -> tuple[str, ...] | None:
    """None if the values need no levels, as 0/1 and yes/no do not."""
    if need.variable.event is not None:
        levels = levels_from_event(need, counters)
        return levels if len(levels) == 2 else None
    values = pooled(counters)
    if all(map(_is_flag, counters)):
        return None
    codes = {key(value.text) for value in values}
    if codes == {"0", "1"} and not all(value.label for value in values):
        return None
    groups = grouped(values)
    if len(groups) == 1:
        raise one_level(need.name, next(iter(groups)))
    if len(groups) > 2:
        rarest = min(groups.values(), key=_count)[0]
        raise rarest.place.fault(
            rarest.row,
            rarest.text,
            "an outcome with more than two values",
            f"is one of the outcome's values, which are {listed(sorted(groups, key=order))}; a "
            "binary outcome has two. Correct or map the others, write a comparison such as "
            f"I({need.name} > 0), give `levels` and `event` under {section(need.name)} in a "
            "study file, or use the gaussian family.",
        )
    if {truth(level) for level in groups} == {0, 1}:
        return tuple(sorted(groups, key=lambda level: truth(level) or 0))
    if typed := _typed_order(need.name, list(groups), counters):
        return typed
    # Codes outrank their labels here, as Stata and SPSS take the higher code for the event.
    return tuple(sorted(groups, key=lambda v: (fold(v) not in _NO, order(groups[v][0].text))))


def _is_flag(counter: ValueCounts) -> bool:
    """0/1 or yes/no in any spelling, or the 0 and -1 of Access."""
    values = counter.values
    access = {key(value.text) for value in values} == {"0", "-1"}
    return all((access or truth(value.text) is not None) and not value.label for value in values)


def _typed_order(name: str, levels: list[str], counters: Sequence[ValueCounts]) -> tuple[str, ...]:
    """As R's glm, which takes a factor's first level for the absence of the event."""
    found = {
        in_order(levels, [counter]): counter.place
        for counter in counters
        if set(map(key, levels)) <= set(map(key, counter.order))
    }
    if len(found) > 1:
        (one, here), (other, there) = found.items()
        raise DataError(
            f"{here.where} has its levels in the order {listed(one)}, and {there.where} in the "
            f"order {listed(other)}, so either may be the event. Put `event = "
            f"{toml_string(one[1])}`, or the other, under {section(name)} in a study file.",
            kind="an outcome whose levels are in different orders",
            column=name,
        )
    return next(iter(found), ())


def predictor_levels(
    need: Need, counters: Sequence[ValueCounts], warnings: list[str]
) -> tuple[str, ...] | None:
    """None if the column is one of numbers. Its faults are then the reader's to report."""
    values = pooled(counters)
    groups = grouped(values)
    categorical = need.kind == "categorical" or any(counter.is_categorical for counter in counters)
    if not categorical and not _are_words(need, groups, warnings):
        return None
    rows = _count(values)
    overflowed = any(counter.overflowed for counter in counters)
    if overflowed or len(groups) > MAX_LEVELS or len(groups) > max(10, rows / 2):
        raise DataError(
            f"`{need.name}` has too many levels: {'over ' * overflowed}{len(groups)} different "
            f"values, such as {listed(list(groups)[:3])}. An identifier, a date or free text "
            "cannot be a predictor, nor a measurement an outcome with levels; numbers must be "
            "written without units.",
            kind="too many levels",
            column=need.name,
        )
    if not groups:
        raise DataError(
            f"`{need.name}` is missing in every row.", kind="no values", column=need.name
        )
    if pair := _one_pair(counters, groups):
        return pair
    if len(groups) == 1:
        raise one_level(need.name, next(iter(groups)))
    warnings += _doubts(need.name, groups)
    levels = in_order(list(groups), counters)
    if not categorical and _open_top(groups):
        return tuple(sorted(levels, key=lambda level: fold(level) != "none"))
    return levels


def _doubts(name: str, groups: dict[str, list[Value]]) -> Iterator[str]:
    """Codes such as 1.1 and 1.10 may be two things, and `ex-smoker` and `ex smoker` one."""
    plain: dict[str, str] = {}
    for level, group in groups.items():
        own = list({tidy(v.text): None for v in group if v.place is group[0].place})
        if len(own) > 1 and plain_number(level):
            yield f"`{name}`: {listed(own)} were taken as one level."
        elif len(zeros := {leading_zeros(v.text): v.text for v in group}) > 1 and len(level) > 1:
            yield (
                f"`{name}`: {listed([*zeros.values()])}, which differ in leading zeros from one "
                "file to another, were taken as one level."
            )
        if (twin := plain.setdefault(_PUNCTUATION.sub("", key(level)), level)) != level:
            yield (
                f"`{name}`: {listed([twin, level])} were taken as two levels. If they are one, "
                f"merge them with `codes` under {section(name)} in the data settings."
            )


def in_order(levels: Sequence[str], counters: Sequence[ValueCounts]) -> tuple[str, ...]:
    """Sorted, unless the column's own type gives them an order."""
    given = next((list(map(key, counter.order)) for counter in counters if counter.order), [])
    if set(map(key, levels)) <= set(given):
        return tuple(sorted(levels, key=lambda level: given.index(key(level))))
    return tuple(sorted(levels, key=order))


def order(level: str) -> tuple[bool, Decimal, str]:
    """Numbers by size, then words. Case is ignored, so it cannot change the reference level."""
    number = plain_number(level)
    return number is None, Decimal(number or 0), fold(level)


def one_level(name: str, level: str) -> DataError:
    return DataError(
        f"`{name}` is constant: it is {shown(level)} in every usable row of every site, so the "
        "model cannot be estimated with it.",
        kind="only one value",
        column=name,
    )


def _count(values: Sequence[Value]) -> int:
    return sum(value.count for value in values)


def grouped(values: Sequence[Value]) -> dict[str, list[Value]]:
    """The values of each level, under its commonest spelling."""
    # Where some codes have no label, only the codes can be matched across rows and sites.
    labelled = not any(value.label is None and looks_numeric(value.text) for value in values)
    groups: dict[str, list[Value]] = {}
    spellings: dict[str, Counter[str]] = {}
    # A file that has both 0389 and 389 shows that its zeros count.
    own = {(id(value.place), key(value.text), leading_zeros(value.text)) for value in values}
    zeros_count = len(own) > len({entry[:2] for entry in own})
    for value in values:
        text = (labelled and value.label) or value.text
        zeros = leading_zeros(text) if zeros_count else ""
        spelling = tidy(text) if zeros else plain_number(text) or tidy(text)
        groups.setdefault(zeros + key(text), []).append(value)
        spellings.setdefault(zeros + key(text), Counter())[spelling] += value.count
    return {
        max(spellings[level], key=lambda text: (spellings[level][text], text)): group
        for level, group in groups.items()
    }


def _are_words(need: Need, groups: dict[str, list[Value]], warnings: list[str]) -> bool:
    numbers = [
        value
        for level, group in groups.items()
        for value in group
        if looks_numeric(level) and (value.label is None or key(value.text) == key(level))
    ]
    if not numbers:
        if groups and all(_QUANTITY.fullmatch(level) for level in groups):
            warnings.append(
                f"`{need.name}` was taken as categories, as values such as "
                f"{shown(next(iter(groups)))} are not plain numbers."
            )
        return bool(groups)
    if top := _open_top(groups):
        warnings.append(
            f"`{need.name}` was taken as categories, as {shown(top)} is not a plain number."
        )
        return True
    if labels := [f"{value.text} = {value.label}" for value in numbers if value.label]:
        warnings.append(
            f"`{need.name}` was taken as numbers, as only some of its values have labels "
            f"({listed(list(dict.fromkeys(labels)), 4)}). List any that mean missing in `missing` "
            f"under {section(need.name)}."
        )
    words = [
        value
        for level, group in groups.items()
        for value in group
        if not (looks_numeric(level) or fold(level) in TRUTH_WORDS or _QUANTITY.fullmatch(level))
    ]
    if _count(words) > _count(numbers):
        raise numbers[0].place.fault(
            numbers[0].row,
            numbers[0].text,
            "a number among words",
            f"is a number in a column of words such as {shown(words[0].text)}. If it is a category "
            f"too, write C({need.name}) in the formula; if not, list it in `codes` or `missing` "
            f"under {section(need.name)} in the data settings.",
        )
    return False


def _open_top(groups: dict[str, list[Value]]) -> str | None:
    """The last level of a count such as 0, 1, 2, 3+. Ages under 90+ are no such thing."""
    tops = [level for level in groups if _OPEN_TOP.fullmatch(level)]
    rest = [level for level in groups if level not in tops and fold(level) != "none"]
    if len(tops) != 1 or not rest or not all(level.isdecimal() for level in rest):
        return None
    return tops[0] if max(map(int, rest)) <= int(re.sub(r"\D", "", tops[0])) <= 10 else None


def _one_pair(
    counters: Sequence[ValueCounts], groups: dict[str, list[Value]]
) -> tuple[str, ...] | None:
    """Two levels for a flag that is yes/no at one site and TRUE/FALSE at another."""
    if any(counter.order for counter in counters):
        return None
    for counter in counters:
        own = {key(value.text) for value in counter.values}
        if not any(own <= set(pair) for pair in (*TRUTH_PAIRS, TRUTH_WORDS)):
            return None
    spelled = {key(level): level for level in groups}
    if spelled.keys() == {"checked", "unchecked"}:
        return None  # they stay sorted, since scripts know the coefficient by its name
    for no, yes in TRUTH_PAIRS:
        if no in spelled and yes in spelled:
            pair = spelled[no], spelled[yes]
            return pair if None not in map(Levels(pair).find, groups) else None
    return None
