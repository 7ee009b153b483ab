"""A study as the person who approves it sees it: all of it, and why it waits."""

from collections.abc import Iterator, Mapping
from typing import Any

from fedlogit.common.errors import InputError
from fedlogit.common.runtime.logic import State
from fedlogit.common.studies.design import study_needs
from fedlogit.worker.disclosure.gate import SiteStudy, definition
from fedlogit.worker.disclosure.policy import Policy, methods
from fedlogit.worker.plans.receipt import receipt_of_run

Facts = dict[str, Any]

#: Keys of a study that have a line of their own.
_SHOWN = {"name", "formula", "method", "sites", "key_holders", "share_predictions"}


def at_site(site_study: SiteStudy, policy: Policy) -> Facts:
    study, state = site_study.study, site_study.approval.replace("not given", "open")
    try:
        columns = [need.name for need in study_needs(study)]
    except InputError:  # the worker refuses it
        columns = []
    return {
        "name": study.name,
        "method": "+".join(methods(study)),
        "state": "awaiting approval" if site_study.awaits_approval(policy) else state,
        "analyst": site_study.analyst,
        "formula": study.formula,
        "columns": columns,
        "share_predictions": study.share_predictions,
        "site_folds": study.folds == "sites",
        "sites": list(site_study.sites),
        "key_holders": list(site_study.key_holders),
        "definition": definition(study),
        "reasons": [concern.text for concern in site_study.pending],
    }


def of_receipt(state: State, run: str) -> Facts:
    """What the site's own check of a study found, under format 3."""
    if checked := receipt_of_run(state, run):
        found = {"risks": checked.risks, "faults": checked.faults}
        return {key: [note.text for note in notes] for key, notes in found.items()}
    return {}


def lines(study: Facts) -> Iterator[str]:
    yield f"formula: {study['formula']}"
    for key in "columns", "sites", "key_holders":
        if study[key]:
            yield f"{key.replace('_', ' ')}: {', '.join(study[key])}"
    yield from settings({k: v for k, v in study["definition"].items() if k not in _SHOWN})
    if study["share_predictions"]:
        yield "each patient's prediction leaves the site"
    if study["site_folds"]:
        yield "the coordinator can work out this site's own sums"
    yield from (f"risk: {text}" for text in study.get("risks", ()))
    yield from (f"fault: {text}" for text in study.get("faults", ()))
    yield from (f"needs a person because {reason}" for reason in study["reasons"])


def budget(account: Facts) -> str:
    frozen = "; frozen since a restore, until a private study is approved" * account["frozen"]
    return (
        f"epsilon {account['epsilon_spent']:.3g} of {account['epsilon_budget']:g} spent; one more "
        f"study may have {account['epsilon_left']:.3g}{frozen}"
    )


def settings(table: Mapping[str, Any], path: str = "") -> Iterator[str]:
    """A line for each, whatever keys a study may gain."""
    for key, value in table.items():
        if key == "coefficients":
            value = {row["term"]: row["estimate"] for row in value}
        if isinstance(value, dict) and value:
            yield from settings(value, f"{path}{key}.")
        else:
            shown = ", ".join(map(str, value)) if isinstance(value, list) else value
            yield f"{path}{key}: {'the defaults' if value == {} else shown}"
