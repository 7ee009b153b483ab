"""The variables and levels that sites offer, and a study held against them."""

from typing import Any

from fedlogit.common.base.spelling import fold, hint, listed, printable, quoted
from fedlogit.common.base.typed_files import validated
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.formulas.levels import number
from fedlogit.common.formulas.steps import Text
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyst_requests.replies import Offer, Overview
from fedlogit.worker.reading.dictionary.inference import must_be_numeric
from fedlogit.worker.reading.tables.spelling import truth


def catalogue(overview: Overview) -> list[dict[str, Any]]:
    return list(_merged({site: view.offer for site, view in overview.sites.items()}).values())


def describe(overview: Overview) -> str:
    lines, entries = [], catalogue(overview)
    width = max((len(entry["name"]) for entry in entries), default=0)
    silent = [site for site, view in overview.sites.items() if not view.offer]
    for entry in entries:
        everywhere = len(entry["sites"]) + len(silent) == len(overview.sites)
        where = "" if everywhere else f"  (only at {', '.join(entry['sites'])})"
        lines.append(f"{entry['name']:{width}}  {', '.join(entry['levels']) or 'numbers'}{where}")
    if silent:
        lines.append(f"No `offer` is known from the policy of {', '.join(silent)}.")
    return "\n".join(map(printable, lines))


def with_levels(study: Study, overview: Overview, *, only_needed: bool = False) -> Study:
    """Raises InputError on a name that a site does not offer, unless the study declares it.

    With `only_needed`, a study that could run as it is written stays as it is.
    """
    views = {s: v for s, v in overview.sites.items() if s in (study.sites or overview.sites)}
    offers = {site: view.offer for site, view in views.items() if view.offer}
    known, variables = _merged(offers), dict(study.variables)
    for need in study_needs(study):
        entry = known.get(fold(need.name), {"sites": [], "levels": []})
        if only_needed and not _fails_without(need, entry["levels"], study):
            continue
        lacking = [site for site in offers if site not in entry["sites"]]
        if lacking and not only_needed and need.name not in study.variables:
            raise InputError(
                f"site {', '.join(lacking)} does not offer {quoted(need.name)}"
                f"{hint(need.name, offers[lacking[0]])}; `fedlogit variables` lists what is offered"
            )
        if entry["levels"] and _takes_levels(need, entry["levels"], study):
            content = need.variable.model_dump() | {"levels": _present(need, entry["levels"])}
            variables[need.name] = validated(Variable, content, f"the offered {quoted(need.name)}")
    return study.model_copy(update={"variables": variables})


def _fails_without(need: Need, levels: list[str], study: Study) -> bool:
    if need.kind == "binary":
        return False
    # Codes, and true and false, can be read as numbers. Yes and no cannot.
    return need.name in study.parsed.categorical or any(
        fold(level) in ("yes", "no") or number(Text.of(level)) is None
        for level in _present(need, levels)
    )


def _present(need: Need, levels: list[str]) -> list[str]:
    missing = set(map(fold, need.variable.missing))
    return [level for level in levels if fold(level) not in missing]


def _takes_levels(need: Need, levels: list[str], study: Study) -> bool:
    if need.variable.levels or need.kind in ("weight", "risk", "id", "date"):
        return False
    if (family := get_family(study.family)).classes and need.name == study.parsed.outcome.name:
        if family.ordered:
            raise InputError(
                f"the outcome {quoted(need.name)} has the levels {listed(levels)}; give them, "
                "from lowest to highest, as `levels` in its entry under `variables`"
            )
        return True
    if need.kind != "binary":
        return need.name in study.parsed.categorical or not must_be_numeric(need, study)
    # The order in which a site lists them must not decide which way the odds ratios point.
    if need.variable.event is None and None in map(truth, _present(need, levels)):
        raise InputError(
            f"the outcome {quoted(need.name)} has the levels {listed(levels)}; "
            "say which is the `event` in its entry under `variables`"
        )
    return need.variable.event is not None


def _merged(offers: dict[str, Offer]) -> dict[str, dict[str, Any]]:
    """Names and levels come in the order, and the spelling, of the first site that has them."""
    found: dict[str, dict[str, Any]] = {}
    for site, offer in offers.items():
        for name, levels in offer.items():
            entry = found.setdefault(fold(name), {"name": name, "levels": [], "sites": []})
            entry["sites"].append(site)
            both = [*entry["levels"], *levels]
            first = {fold(level): level for level in reversed(both)}
            entry["levels"] = list(dict.fromkeys(first[fold(level)] for level in both))
    return found
