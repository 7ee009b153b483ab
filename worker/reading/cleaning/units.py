"""Measurements in more than one unit, as shown by a column of units beside them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.cleaning.columns import Column
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import MISSING, find_name, key, section, shown
from fedlogit.worker.reading.tables.table import Table, distinct

_UNIT_WORD = (
    r"(?:units?(?:ofmeasure(?:ment)?|conceptid|sourcevalue|code|name)?|uom|ucum|einheit|unité"
    r"|unite|unidade?|unità|eenheid|enhet)"
)
_UNIT_NAME = re.compile(rf"(.*?){_UNIT_WORD}|{_UNIT_WORD}(.+)")
_VALUE_WORD = re.compile(r"(valueasnumber|valuenum|value|val|result|amount|wert)$")
#: A unit may also be a ward, so most values of a column of units must look like this.
_MEASURE = re.compile(
    r"[\d^*.e]*([fpnumcdk]?(g|l|mol|m|eq|iu|u|kat)|cells)?\d?/[\w.\[\]/^*]{1,12}"
    r"|[pnumcdk]?(g|l|mol|m)\d?|%|lb|oz|stone|in|ft|mmhg|kpa|cmh2o|c|f|s|min|h|d|wk|mo|a"
    r"|fraction|ratio"
)
_SPELLINGS = {
    "kg": "kgs|kilos?|kilogram(me)?s?",
    "g": "gm|gram(me)?s?",
    "lb": "lbs|pounds?|lb_av",
    "oz": "ounces?|oz_av",
    "cm": "centimet(er|re)s?",
    "m": "met(er|re)s?",
    "in": "inch(es)?|in_i",
    "ft": "feet|foot|ft_i",
    "c": "°c|degc|cel|celsius",
    "f": "°f|degf|fahrenheit",
    "%": "percent|pct",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
    "d": "days?",
    "wk": "weeks?",
    "mo": "months?",
    "a": "y|yrs?|years?",
    "ug/l": "ng/ml",
    "ng/l": "pg/ml",
    "mg/l": "ug/ml",
    "u/l": "iu/l",
    "10^9/l": r"x?10[\^*e]?9/l|x?10[\^*e]?3/(ul|mm3)|k/ul|/nl",
}
_NO_UNIT = MISSING | {"0", "-", "none", "unknown", "unk", "missing"}
#: Medians that lie closer than this may be of one unit in two spellings, or of two methods.
_APART = 1.5


def recorded_units(
    table: Table, need: Need, needs: Sequence[Need], settings: DataSettings
) -> set[str]:
    """The units of a variable's values. If there are several, it raises or warns."""
    if need.kind != "numeric" or settings.variable(need.name).between:
        return set()
    inputs = _indexes(table, settings.recorded_columns(need.name))
    found: set[str] = set()
    for index in inputs:
        beside = _unit_column(table, index)
        if beside is None or beside in inputs:
            continue
        # An expression or a condition that reads the units is there to deal with them.
        readers = [n for n in needs if beside in _indexes(table, settings.recorded_columns(n.name))]
        if any(reader.optional for reader in readers):
            continue
        values = _by_unit(table, index, beside, settings)
        if len(values) > 1:
            stops = not (readers or settings.row_by_row)
            _report(table, need.name, index, beside, values, stops=stops)
        elif not settings.variable(need.name).derived:
            found |= values.keys()
    return found


def differing_units(units: Sequence[Mapping[str, set[str]]]) -> list[str]:
    """Warnings, from what `recorded_units` found for each variable in each of several files."""
    every: dict[str, set[str]] = defaultdict(set)
    for own in units:
        for name, found in own.items():
            every[name] |= found
    return [
        f"`{name}` has different units in different files, by their columns of units: "
        f"{', '.join(map(shown, sorted(found)))}. Convert it with an `expression` under "
        f"{section(name)} in the data settings."
        for name, found in every.items()
        if len(found) > 1
    ]


def _indexes(table: Table, names: Sequence[str]) -> list[int]:
    return [index for name in names for index in find_name(name, table.names)]


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


@lru_cache(maxsize=16)
def _possible_units(names: tuple[str, ...]) -> list[tuple[int, str, re.Match[str] | None]]:
    """Every variable looks through them, and most tables have none."""
    found = ((at, bare, _UNIT_NAME.fullmatch(bare)) for at, bare in enumerate(map(_bare, names)))
    return [(at, bare, match) for at, bare, match in found if match or bare.endswith("u")]


def _unit_column(table: Table, index: int) -> int | None:
    """By its name: `creatinine_unit`, `creat_uom`, CDISC's `LBORRESU`, or `unit` beside a value."""
    name = _bare(table.names[index])
    stem = _VALUE_WORD.sub("", name)
    ranked = []
    for at, other, match in _possible_units(tuple(table.names)):
        if at == index or not (match or other in (f"{name}u", f"{name.removesuffix('n')}u")):
            continue
        subject = _VALUE_WORD.sub("", match[1] or match[2] or "") if match else stem
        follows = at == index + 1
        if subject == stem:
            ranked.append((0, at))
        elif (follows and stem.startswith(subject)) or (not subject and stem != name):
            ranked.append((1, at))
    for _, at in sorted(ranked):
        texts = [text for text in distinct(table.sample(at))[0] if key(text) not in _NO_UNIT]
        measures = sum(bool(_MEASURE.fullmatch(_spelling(text))) for text in texts)
        # Units that are codes or long words are believed only under the variable's own name.
        if 2 * measures > len(texts) or ((0, at) in ranked and _names_units(table, at, texts)):
            return at
    return None


def _names_units(table: Table, index: int, texts: Sequence[str]) -> bool:
    """`rbc_units` may count a transfusion's bags, and `units` of alcohol are a measurement too."""
    name = _bare(table.names[index])
    if any(key(text)[:1].isdigit() for text in texts):
        coded = name.endswith(("conceptid", "code")) or index in table.labels
        return coded or (len(texts) <= 3 and not name.endswith(("units", "u")))
    return bool(_UNIT_NAME.fullmatch(name))


def _spelling(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    plain = re.sub(r"[\s\[\]]", "", plain).replace("mcg", "ug").replace("micro", "u")
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, plain)), plain)


def _by_unit(table: Table, index: int, beside: int, settings: DataSettings) -> dict[str, Floats]:
    local = settings.variable(table.names[beside])
    codes = {key(code): meant for code, meant in local.codes.items()}
    labels = table.labels.get(beside, {})
    gaps = _NO_UNIT | set(map(key, (*settings.missing, *local.missing)))
    pieces: dict[str, list[Floats]] = defaultdict(list)
    for chunk in table.chunks(sorted((index, beside))):
        numbers = Column(chunk.columns[index]).numbers
        texts, places = distinct(chunk.columns[beside])
        for place, text in enumerate(texts[:100]):
            values = numbers[(places == place) & np.isfinite(numbers)]
            if key(text) not in gaps and len(values):
                meant = codes.get(key(text)) or labels.get(key(text), text)
                pieces[_spelling(meant)].append(values)
    return {unit: np.concatenate(values) for unit, values in pieces.items()}


def _report(
    table: Table, name: str, index: int, beside: int, values: Mapping[str, Floats], *, stops: bool
) -> None:
    medians = {unit: float(np.median(np.abs(own))) for unit, own in values.items()}
    shares = ", ".join(
        f"{len(values[unit]):,} in {shown(unit)} (median {medians[unit]:.4g})"
        for unit in sorted(values, key=lambda unit: -len(values[unit]))[:4]
    )
    units = table.names[beside]
    message = (
        f"{table.title}, column {shown(table.names[index])} has values in more than one unit, by "
        f"column {shown(units)}: {shares}. Convert them with an `expression` that reads that "
        f"column, under {section(name)} in the data settings, or keep one unit with `include`. If "
        f"they are one unit, give them one spelling with `codes` under {section(units)}."
    )
    if stops and max(medians.values()) > _APART * min(medians.values()):
        raise DataError(message, kind="values in more than one unit", column=name)
    table.warn(message)
