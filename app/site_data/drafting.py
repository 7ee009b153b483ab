"""A draft of a study's data dictionary, from one site's data.

The draft may be sent to the analyst. So it holds no count, minimum or maximum, and a value only
if many rows share it and nothing suggests that it identifies someone.
"""

import re
from collections import Counter
from collections.abc import Sequence

from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.worker.reading.coding.value_counts import ValueCounts, pooled
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.dictionary.naming import grouped, in_order
from fedlogit.worker.reading.tables.spelling import (
    fold,
    leading_zeros,
    looks_numeric,
    section,
    tidy,
    toml_key,
    toml_string,
)
from fedlogit.worker.reading.tables.table import Table

_MOST_LEVELS = 40
_MOST_CODES = 10
_LONGEST_LEVEL = 60
_USUAL_GAPS = ("-9999", "-999", "-99", "-9", "999", "9999")
_PERSONAL_NAME = re.compile(
    r"\b(id|(pat|patient|subj|usubj|subject|person|record|case|study|p)id|identifier|mrn|nhs|ssn"
    r"|(patient|subject|person)(?= *$| (no|nr|num|number|code|key)\b)"
    r"|\w*name|initials|dob|birth\w*|date|zip\w*|postcode|postal|address|street"
    r"|\w*phone|e?mail|doctor|physician|surgeon|notes?|comments?)\b"
)
_PERSONAL_VALUE = re.compile(r"\d{4}|\d+[./-]\w+[./-]\d+|@")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d+")
_OPENING = """\
# A draft data dictionary. Read it before you send it to anyone.
# It holds the column names, and values that at least {} rows share. Rare values, and columns
# that look like identifiers, dates or free text, are left out.
# The first level is the reference. A variable without levels is numeric.

# formula = "outcome ~ age + sex"
"""


def draft(dataset: Dataset, min_count: int) -> str:
    counters: dict[str, list[ValueCounts]] = {}
    names: dict[str, str] = {}
    for part in dataset.parts():
        with dataset.table(part, []) as table:
            for name, counter in _count_values(dataset, table).items():
                counters.setdefault(names.setdefault(fold(name), name), []).append(counter)
    entries = [
        "\n".join([section(name), *_entry(name, own, min_count)]) for name, own in counters.items()
    ]
    return "\n\n".join([_OPENING.format(min_count).rstrip(), *entries]) + "\n"


def _count_values(dataset: Dataset, table: Table) -> dict[str, ValueCounts]:
    settings = dataset.settings
    renamed = {fold(settings.column(name)): name for name in settings.variables}
    counters = {}
    for column in filter(None, map(tidy, table.names)):
        need = Need(renamed.get(fold(column), column), "categorical", Variable())
        counters[need.name] = ValueCounts(dataset.place(table, need), need, settings)
    usable = dict(counters)
    for chunk in table.chunks(sorted({t.place.index for t in counters.values()} or {0})):
        for name, counter in list(usable.items()):
            try:
                counter.add(chunk)
            except DataError as fault:  # Dates and the like, which no study can use.
                del usable[name]
                if counter.place.index in table.faults:
                    table.warn(str(fault))
    if settings.header_row is None and (table.separator or table.pads_rows):
        _check_header(list(counters.values()))
    return counters


def _check_header(counters: Sequence[ValueCounts]) -> None:
    """In a file without a header, the names would be the first patient's values."""
    for counter in counters:
        place = counter.place
        name = place.table.names[place.index]
        # Without a header the separator is missed too, and a whole row passes for one name.
        numeric = any(map(looks_numeric, re.split("[,;|\t]", name)))
        if numeric or len(counters) == 1 or any(fold(v.text) == fold(name) for v in counter.values):
            raise DataError(
                f"{place.table.title}: the name of {place.column} looks like a value, so the file "
                "may have no header. Add one or, if it has one, set `header_row` in the data "
                "settings.",
                kind="no header row",
            )


def _entry(name: str, counters: Sequence[ValueCounts], min_count: int) -> list[str]:
    groups = grouped(pooled(counters))
    counts = Counter({level: sum(v.count for v in group) for level, group in groups.items()})
    if not counts:
        return ["# empty, or neither numbers nor categories"]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).lower()
    if _PERSONAL_NAME.search(words):
        return ["# may identify someone, so no values are shown"]
    common = in_order([level for level in counts if counts[level] >= min_count], counters)
    many = any(counter.overflowed for counter in counters) or len(counts) > _MOST_LEVELS
    numbers = [level for level in counts if looks_numeric(level) and not _DATE.fullmatch(level)]
    if sum(counts[level] for level in numbers) * 2 > counts.total():
        lines = ["# numeric" if len(numbers) == len(counts) else "# numeric, but with some text"]
        if gaps := [code for code in _USUAL_GAPS if code in common]:
            lines.append(f"# missing = {_list(gaps)}    # if these mean missing")
        codes = [level for level in common if level not in gaps]
        small = all(re.fullmatch(r"-?\d\d?", level) or level in _USUAL_GAPS for level in counts)
        if small and len(counts) <= _MOST_CODES and len(codes) > 1 and codes != ["0", "1"]:
            lines.append(f"# levels = {_list(codes)}    # if these are categories")
            if labels := {v.text: v.label for c in codes for v in groups[c] if v.label}:
                pairs = (f"{toml_key(code)} = {toml_string(text)}" for code, text in labels.items())
                lines.append(f"# labels = {{ {', '.join(pairs)} }}")
        elif any(leading_zeros(value.text) for value in pooled(counters)):
            lines.append("# some have leading zeros, so they may be codes that need `levels`")
        return lines
    personal = any(len(level) > _LONGEST_LEVEL or _PERSONAL_VALUE.search(level) for level in common)
    # Where most values are rare, the few common ones are likelier a frequent patient than a group.
    if many or personal or len(common) * 2 < len(counts):
        return ["# an identifier, a date, free text or mostly rare values, so none are shown"]
    if len(common) < 2:
        return ["# text, with fewer than two values that are common enough to show"]
    rare = ["# rare values are left out: add them, or merge them with `codes` in the data settings"]
    return [f"levels = {_list(common)}", *(rare if len(common) < len(counts) else ())]


def _list(texts: Sequence[str]) -> str:
    return f"[{', '.join(map(toml_string, texts))}]"
