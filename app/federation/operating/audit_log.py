"""A site's audit log for people: in words, and narrowed to one plan or study."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.errors import InputError
from fedlogit.federation.operating.site_view import settings

Entry = dict[str, Any]

#: Keys that have a column of their own, or that are only for a program.
_UNTOLD = {"entry", "time", "event", "study", "plan", "run", "hash", "sha256", "change"}


def _joined(values: Sequence[str]) -> str:
    return ", ".join(map(str, values))


#: Each key in words, in the order in which they are told. Any other is shown as key=value.
_WORDS: dict[str, Callable[[Any], str]] = {
    "by": "by {}".format,
    "analyst": "from {}".format,
    "purpose": "purpose: {}".format,
    "analysis": "analysis {}".format,
    "like": "a variation of {}, which needed no approval".format,
    "formula": "model {}".format,
    "methods": lambda names: f"method {_joined(names)}",
    "sites": lambda names: f"with the sites {_joined(names)}",
    "key_holders": lambda names: f"keys held by {_joined(names)}",
    "holders": lambda names: f"keys now held by {_joined(names)}",
    "signed_by": lambda names: f"signed by {_joined(names)}",
    "what": lambda names: f"sums for {_joined(names).replace('_', ' ')}",
    "masked": lambda masked: "masked" if masked else "not masked",
    "sites_in_sum": "in a total of {} sites".format,
    "bytes": "{:,} bytes".format,
    "upload": "upload {}".format,
    "batch": "batch {}".format,
    "notes": lambda notes: f"the analyst was told that the site {'; '.join(notes)}",
    "privacy": "epsilon {0[epsilon_spent]:.3g} of {0[epsilon_budget]:g} spent so far".format,
    "concerns": lambda kinds: f"having been shown these risks: {_joined(kinds)}",
    "reasons": lambda reasons: f"because {'; '.join(reasons)}",
    "own_figures": lambda _: "with consent to the site's own figures",
    "rows": "{:,} rows".format,
    "columns": lambda names: f"the columns {_joined(names)}",
    "fingerprint": "with the fingerprint {}".format,
    "flag": "by the masked flag for {}".format,
    "reason": "reason: {}".format,
    "cause": "cause: {}".format,
    "revision": lambda number: f"amendment {number - 1}" if number > 1 else "the first text",
    "digest": "with the digest {:.12}".format,
}


def narrowed(log: Sequence[Entry], name: str) -> list[Entry]:
    """The entries of a study, or of a plan and all its analyses."""
    if name not in (names := names_in(log)):
        raise InputError(f"the log has no plan or study named {printable(name)}{hint(name, names)}")
    asked = [entry for entry in log if entry["event"] == "asked"]
    own = {name}.union(*(_analyses(entry) for entry in asked if entry.get("plan") == name))
    # A study of its own may be named like an analysis of the plan.
    others = {entry["run"] for entry in asked if entry["study"] != name}
    return [entry for entry in log if entry["study"] in own and entry.get("run") not in others]


def names_in(log: Sequence[Entry]) -> list[str]:
    """Of the plans and studies, the newest first."""
    return list(dict.fromkeys(e["study"] for e in reversed(log) if e["event"] == "asked"))


def describe(entry: Entry) -> str:
    start = f"{entry['entry']:5}  {entry['time']}  {entry['study']}  {entry['event']}"
    return printable(f"{start}  {'; '.join(details(entry))}".rstrip())


def details(entry: Entry) -> list[str]:
    left = {k: v for k, v in entry.items() if k not in _UNTOLD and v not in ([], "")}
    whole = left.pop("definition", {})
    if entry["event"] == "exchanged keys":
        left = {key: left[key] for key in ("exchange", "bytes", "what") if key in left}
    told = []
    if "what" in left and "exchange" in left:
        told.append(f"exchange {left.pop('exchange')}")
    if entry["event"] == "exchanged keys" and left.pop("what", None):
        told.append("public keys for the masks, and nothing about a patient")
    new = left.pop("analyses", []) if "analyses" in whole else []
    told += [words(left.pop(key)) for key, words in _WORDS.items() if key in left]
    told += [f"{k}={_joined(v) if isinstance(v, list) else v}" for k, v in left.items()]
    return [*told, *_definition(whole, new)]


def _definition(whole: Mapping[str, Any], new: Sequence[str]) -> Iterator[str]:
    """Of a plan, the formulas that are new. `--json` has its whole text."""
    told = "name", "formula", "purpose", "analyses", "like"
    yield from settings({key: value for key, value in whole.items() if key not in told})
    yield from (f"{name}: {whole['analyses'][name]['formula']}" for name in new)


def _analyses(asked: Entry) -> set[str]:
    return {f"{asked['plan']}.{name}" for name in asked["definition"]["analyses"]}
