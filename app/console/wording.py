"""A study and a policy in the words of someone who is no statistician."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fedlogit.common.models.base import get_family
from fedlogit.common.models.families import FAMILY_NAMES
from fedlogit.common.studies.study import Study
from fedlogit.federation.operating.site_view import settings
from fedlogit.worker.disclosure.policy import Policy, methods

_PURPOSES = {
    "glore": "Fit one regression model to all the sites' patients.",
    "explorer": "Keep a regression model up to date as patients are added, until it is cancelled.",
    "select": "Choose which terms belong in the model, by cross-validation.",
    "extend": "Add a new marker to a published model.",
    "validate": "Measure how well a given model predicts for these patients.",
    "describe": "Make a table of the patients' counts, means and quartiles.",
}
_RULES = {
    "min_rows": "This site takes part only with at least {} usable rows.",
    "min_sites": "Every total covers at least {} sites.",
    "min_cell": "No total is taken over fewer than {} patients of all sites together.",
    "min_rows_per_term": "A model needs {:g} patients for each of its coefficients.",
    "min_group": "Each group of a calibration table has at least {} patients.",
    "min_new_rows": "A live model gets new patients only {} or more at a time.",
    "max_levels": "A variable may have at most {} categories.",
    "max_rounds": "A study may ask this site at most {} times.",
    "allowed_methods": "These methods are allowed: {}.",
    "allowed_columns": "Studies may read these columns: {}.",
    "allowed_analysts": "Studies may come from these analysts: {}.",
    "offer": "Analysts are told the names and levels of these variables: {}.",
    "count_columns": "These columns count the patients of an aggregated table: {}.",
    "not_record_numbers": "These columns are never taken for record numbers: {}.",
    "max_unattended": "After {} studies in a period that nobody approved, each waits for a person.",
    "period_days": "A period is {:g} days.",
    "epsilon_budget": "Studies with noise run unattended until their epsilons come to {:g} in all.",
    "delta_budget": "That total is reckoned at a delta of {:g}.",
}
_SWITCHES = {
    "require_approval": ("Plain studies run unattended.", "Every study waits for a person."),
    "require_privacy": (
        "A study may ask for exact totals.",
        "Every study must have noise, for differential privacy.",
    ),
    "allow_shared_predictions": (
        "No patient's predicted risk leaves the site.",
        "Each patient's predicted risk may go to the other sites.",
    ),
    "allow_site_folds": (
        "No study may leave out one site at a time.",
        "A study may leave out one site at a time, which shows this site's own totals.",
    ),
}


def purpose(study: Study) -> str:
    kinds = ["describe"] if study.describe else methods(study)
    return " ".join(_PURPOSES[kind] for kind in kinds)


def patients(definition: Mapping[str, Any], columns: Sequence[str]) -> Iterator[str]:
    yield "Every patient in this site's data who has the values that the study needs."
    yield from (f"Only those with {condition}." for condition in definition.get("include", ()))
    for name, entry in definition.get("variables", {}).items():
        if name in columns and entry.get("out_of_range") == "missing" and entry.get("range"):
            yield "Only those with {} from {:g} to {:g}.".format(name, *entry["range"])
        if name in columns and entry.get("missing"):
            yield f"{name} counts as missing where it is {' or '.join(entry['missing'])}."


def what_leaves(facts: Mapping[str, Any]) -> Iterator[str]:
    others = len(facts["sites"]) - 1
    yield (
        "Counts and sums over these patients, and no record. They are masked, and can be read only "
        f"when added to those of {others} other site{'s' * (others != 1)}."
    )
    if epsilon := facts["definition"].get("epsilon"):
        yield (
            f"Each has noise added, with an epsilon of {epsilon:g} for the whole study. The larger "
            "that is, the less the noise hides: at 1 it hides a patient well, and at 10 hardly."
        )
    else:
        yield (
            "To catch another unit at one site, the sums include the rounded count, mean and SD of "
            "numeric columns over all patients here, also those whom the study leaves out."
        )
    family = facts["definition"].get("family")
    if family in FAMILY_NAMES and (further := get_family(family).further_sums):
        yield f"For the {family} family, the sums include {further}."
    if "explorer" in facts["method"] and "validate" not in facts["method"]:
        yield "Whenever patients are added here, the totals over those patients can be worked out."
    if auxiliary := facts["definition"].get("auxiliary"):
        yield (
            f"The sums also cover {', '.join(auxiliary)}, which the model leaves out but which "
            "help to fill in missing values: their counts, and their products with other columns."
        )
    if facts["share_predictions"]:
        yield "Each patient's predicted risk goes to the other sites."
    if facts["site_folds"]:
        yield "The coordinator can work out this site's own totals."


def nearest_earlier(run: str, log: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """The earlier study that this one is most like, and the lines in which they differ."""

    def lines(entry: Mapping[str, Any]) -> list[str]:
        whole = entry.get("definition") or {"formula": entry["formula"]}
        whole = whole | {"sites": entry.get("sites", [])}
        return list(settings({key: value for key, value in whole.items() if key != "name"}))

    asked = [entry for entry in log if entry["event"] == "asked"]
    place = next((i for i, entry in enumerate(asked) if entry["run"] == run), 0)
    answered = {entry.get("run") for entry in log if entry["event"] == "released"}
    earlier = [entry for entry in reversed(asked[:place]) if entry["run"] in answered]
    if not earlier:
        return None
    now = lines(asked[place])
    words = set(" ".join(now).split())
    nearest = min(earlier, key=lambda entry: len(words ^ set(" ".join(lines(entry)).split())))
    then = lines(nearest)
    return {
        "name": nearest["study"],
        "time": nearest["time"],
        "then": [line for line in then if line not in now],
        "now": [line for line in now if line not in then],
    }


def rules(policy: Policy) -> Iterator[tuple[str, str]]:
    yield (
        "format",
        (
            "A study that could single out a patient is refused, or waits for a person."
            if policy.guards
            else "Studies are not checked for being aimed at one patient."
        ),
    )
    for key, value in policy:
        if key == "format" or (key in ("max_unattended", "period_days") and not policy.guards):
            continue
        shown = (
            ", ".join(value) or "none"
            if isinstance(value, tuple | dict)
            else "any"
            if value is None
            else value
        )
        yield (
            key,
            _SWITCHES[key][value] if key in _SWITCHES else _RULES.get(key, "{}").format(shown),
        )
