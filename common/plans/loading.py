"""Reading a plan's file. Every mistake is reported with its analysis and its line."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fedlogit.common.base.key_lines import KeyPath
from fedlogit.common.base.limits import MAX_ANALYSES
from fedlogit.common.base.spelling import hint, listed, quoted
from fedlogit.common.base.typed_files import Document, PathLike, read_toml
from fedlogit.common.errors import InputError
from fedlogit.common.intake.loading import study_from
from fedlogit.common.plans.plan import ANALYSIS_NAME, AnalysisPlan, PlanHeading
from fedlogit.common.studies.study import Study

_MAX_FAULTS = 10
_TESTS = "likelihood_ratio_tests"
_TABLES = "defaults", "analyses", _TESTS
#: Keys of a study that the plan or the software fills in.
_NOT_IN_AN_ANALYSIS = "name", "format", "analyst", "plan"


@dataclass
class _Keys:
    """An analysis's keys, and where in the file each was given."""

    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[tuple[str | int, ...], tuple[str, ...]] = field(default_factory=dict)

    def overridden(self, table: Mapping[str, Any], origin: tuple[str, ...]) -> "_Keys":
        values, origins = dict(self.values), dict(self.origins)
        for key, value in table.items():
            origins[key,] = origin
            if key == "variables" and isinstance(value, Mapping):
                values[key] = _merged(values.get(key), value)
                origins |= {(key, name): origin for name in value}
            elif value is None or (value is False and _can_be_unset(key)):
                values.pop(key, None)
            elif key != "like":
                values[key] = value
        return _Keys(values, origins)

    def place(self, path: KeyPath) -> KeyPath | None:
        origin = self.origins.get(tuple(path[:2])) or self.origins.get(tuple(path[:1]))
        return origin and (*origin, *path)


def is_plan(path: PathLike) -> bool:
    """A study file has none of these keys."""
    return not {"analyses", "purpose", "defaults"}.isdisjoint(read_toml(path).data)


def load_plan(
    source: PathLike | Mapping[str, Any], complete: Callable[[Study], Study] | None = None
) -> AnalysisPlan:
    """`complete` is applied to each analysis here, so that its errors are given a line too."""
    typed = isinstance(source, Mapping)
    document = Document(source, "the plan") if isinstance(source, Mapping) else read_toml(source)
    folder = Path() if typed else Path(str(source)).parent
    heading, tables = _heading(document), _tables(document)
    defaults = _Keys().overridden(_table(document, "defaults"), ("defaults",))
    studies, faults = {}, []
    for name in tables:
        try:
            keys = defaults
            for each in reversed(_ancestry(document, tables, name)):
                keys = keys.overridden(tables[each], ("analyses", each))
            studies[name] = _study(document, folder, name, keys, complete)
        except InputError as error:
            faults.append(str(error))
    if faults:
        more = [f"and {len(faults) - _MAX_FAULTS} more"] * (len(faults) > _MAX_FAULTS)
        raise InputError("\n".join(faults[:_MAX_FAULTS] + more))
    like = {name: table["like"] for name, table in tables.items() if "like" in table}
    return AnalysisPlan(
        **dict(heading), analyses=studies, like=like, likelihood_ratio_tests=_tests(document)
    )


def _tests(document: Document) -> dict[str, tuple[str, str]]:
    given, known = document.data.get(_TESTS, {}), document.data["analyses"]
    if not isinstance(given, Mapping) or len(given) > MAX_ANALYSES:
        raise InputError(
            f"{document.place([_TESTS])}: `{_TESTS}` must be a table of up to {MAX_ANALYSES} tests"
        )
    for name, pair in given.items():
        said = f"{document.place([_TESTS, name])}: the test {quoted(str(name))}"
        if not (isinstance(name, str) and isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError(f'{said} must name two analyses, as ["smaller", "larger"]')
        for each in map(str, pair):
            if each not in known:
                raise InputError(f"{said}: the plan has no {quoted(each)}{hint(each, known)}")
    return {name: (str(first), str(second)) for name, (first, second) in given.items()}


def dropped_conditions(plan: AnalysisPlan) -> list[str]:
    """Warnings. An analysis's own `include` replaces the inherited one, which is easy to miss."""
    return [
        f"Analysis {quoted(name)} does not keep the condition {listed(lost)} of {quoted(parent)}, "
        "because its own `include` replaces the inherited one."
        for name, parent in plan.like.items()
        if (own := plan.analyses[name].include)
        and (lost := [each for each in plan.analyses[parent].include if each not in own])
    ]


def _heading(document: Document) -> PlanHeading:
    rest = {k: v for k, v in document.data.items() if k not in _TABLES}
    for key in rest:
        if key in Study.model_fields and key not in PlanHeading.model_fields:
            raise InputError(
                f"{document.place([key])}: {quoted(key)} is a key of a study; in a plan it "
                "belongs under [defaults] or [analyses.NAME]"
            )
        if advice := key not in PlanHeading.model_fields and hint(key, _TABLES):
            raise InputError(f"{document.place([key])}: unknown key {quoted(key)}{advice}")
    if isinstance(rest.get("expires"), int | float):  # it would be read as seconds since 1970
        raise InputError(f"{document.place(['expires'])}: `expires` must be a date, as 2030-12-31")
    return Document(rest, document.where, document.line).validate(PlanHeading)


def _tables(document: Document) -> dict[str, Mapping[str, Any]]:
    given = document.data.get("analyses")
    if not given or not isinstance(given, Mapping):
        raise InputError(f"{document.place(['analyses'])}: a plan needs a table [analyses.NAME]")
    if len(given) > MAX_ANALYSES:
        raise InputError(
            f"{document.where} has {len(given)} analyses, and the limit is {MAX_ANALYSES}"
        )
    for name in given:
        if not (isinstance(name, str) and re.fullmatch(ANALYSIS_NAME, name)):
            raise InputError(
                f"{document.place(['analyses', name])}: the name of analysis {quoted(str(name))} "
                "must be 1 to 40 letters (A to Z), digits, `.`, `_` or `-`, with no sign first"
            )
    return {name: _table(document, "analyses", name) for name in given}


def _table(document: Document, *path: str) -> Mapping[str, Any]:
    table = document.data
    for key in path:
        table = table.get(key, {})
    shown = quoted(".".join(path))
    if not isinstance(table, Mapping):
        raise InputError(f"{document.place(path)}: {shown} must be a table of keys and values")
    for key in (*_NOT_IN_AN_ANALYSIS, *(["like"] if path == ("defaults",) else [])):
        if key in table:
            raise InputError(f"{document.place([*path, key])}: {shown} cannot have {quoted(key)}")
    return table


def _ancestry(document: Document, tables: Mapping[str, Mapping[str, Any]], name: str) -> list[str]:
    """The analysis, the one that it is like, the one that this is like, and so on."""
    chain = [name]
    while (parent := tables[chain[-1]].get("like")) is not None:
        known = isinstance(parent, str) and parent in tables
        if not known or parent in chain:
            circle = f"goes in a circle ({' -> '.join([*chain, str(parent)])})"
            unknown = f"names no analysis of the plan{hint(str(parent), tables)}"
            place = document.place(["analyses", chain[-1], "like"])
            raise InputError(
                f"{place}: analysis {quoted(name)}: `like` {circle if known else unknown}"
            )
        chain.append(parent)
    return chain


def _study(
    document: Document,
    folder: Path,
    name: str,
    keys: _Keys,
    complete: Callable[[Study], Study] | None,
) -> Study:
    class Analysis(Document):
        def place(self, path: KeyPath) -> str:
            found = keys.place(path) or ("analyses", name)
            return f"{document.place(found)}: analysis {quoted(name)}"

    def blame(error: InputError) -> str:
        """The key that the message names, of the analysis's own if it has one."""
        named = [k for k in keys.values if re.search(rf"\b{re.escape(k)}\b", str(error))]
        own = [k for k in (*named, "formula") if keys.origins.get((k,)) == ("analyses", name)]
        return analysis.place(own[:1] or named[:1])

    analysis = Analysis(keys.values | {"name": name}, document.where)
    study = study_from(analysis, folder, blame)
    try:
        return complete(study) if complete else study
    except InputError as error:
        raise InputError(f"{blame(error)}: {error}") from None


def _can_be_unset(key: str) -> bool:
    """TOML has no null, so `false` takes back an inherited key that is not itself true or false."""
    return key in Study.model_fields and Study.model_fields[key].annotation is not bool


def _merged(inherited: object, own: Mapping[str, Any]) -> dict[str, Any]:
    """A variable keeps what it inherits, such as its missing codes, when it is given a label."""
    merged = dict(inherited) if isinstance(inherited, Mapping) else {}
    for name, entry in own.items():
        both = isinstance(entry, Mapping) and isinstance(merged.get(name), Mapping)
        merged[name] = {**merged[name], **entry} if both else entry
    return merged
