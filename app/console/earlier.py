"""Compares an analysis with all that the site has answered, as its audit log records that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fedlogit.common.studies.study import Study
from fedlogit.federation.operating.site_view import settings
from fedlogit.worker.disclosure.gate import definition

Entry = Mapping[str, Any]


@dataclass(frozen=True)
class Work:
    """A study, or an analysis of a plan."""

    name: str
    time: str
    lines: list[str]

    @cached_property
    def words(self) -> set[str]:
        return set(" ".join(self.lines).split())


def answered(log: Sequence[Entry], but: str) -> list[Work]:
    """The newest first, without the study or plan whose run is `but`."""
    by_run: dict[str, Work] = {}
    by_name: dict[str, Work | None] = {}
    found: dict[int, Work | None] = {}
    for entry in log:
        if entry["event"] == "asked" and "plan" in entry:
            by_name |= {work.name: None if entry["run"] == but else work for work in _of(entry)}
        elif entry["event"] == "asked":
            whole = entry.get("definition") or {"formula": entry["formula"]}
            lines = _lines(whole, entry.get("sites", []))
            by_run[entry["run"]] = Work(entry["study"], entry["time"], lines)
        elif entry["event"] == "released" and entry.get("run") != but:
            work = by_run.get(entry.get("run", "")) or by_name.get(entry["study"])
            found[id(work)] = work
    return [work for work in reversed(found.values()) if work]


def nearest(study: Study, sites: Sequence[str], earlier: Sequence[Work]) -> dict[str, Any] | None:
    """The work that this is most like, and the lines in which the two differ."""
    if not earlier:
        return None
    now = Work(study.name, "", _lines(definition(study), sites))
    then = min(earlier, key=lambda work: len(now.words ^ work.words))
    return {"name": then.name, "time": then.time} | _difference(then.lines, now.lines)


def difference(then: Study, now: Study) -> dict[str, list[str]]:
    return _difference(_lines(definition(then), ()), _lines(definition(now), ()))


def _difference(then: list[str], now: list[str]) -> dict[str, list[str]]:
    return {
        "then": [line for line in then if line not in now],
        "now": [line for line in now if line not in then],
    }


def _of(asked: Entry) -> Iterator[Work]:
    for name, whole in asked["definition"]["analyses"].items():
        yield Work(f"{asked['plan']}.{name}", asked["time"], _lines(whole, asked["sites"]))


def _lines(whole: Mapping[str, Any], sites: Sequence[str]) -> list[str]:
    named = sorted(whole.get("sites") or sites)
    own = {key: value for key, value in whole.items() if key not in ("name", "sites")}
    return list(settings(own | ({"sites": named} if named else {})))
