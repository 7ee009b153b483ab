"""A site's policy, and its reasons for asking a person, in words for a privacy officer."""

from collections.abc import Iterator, Sequence

from fedlogit.common.disclosure.guard import Concern, Kind
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans import risks

_RISKS: dict[Kind, str] = {
    "shape": risks.NOT_PLAIN,
    "record number": "Whoever knows a patient's number could learn their other values.",
    "size": risks.FEW,
    "difference": "Subtracting the totals of one study from the other's can show those patients.",
    "leverage": "A total that one patient dominates shows that patient's values.",
    "sites": "The masks then hide nothing of those totals, which may be over few patients.",
    "folds": "With enough such totals, single patients' values can be worked out.",
    "memory": "This study might differ from an earlier one by a single patient, and so show them.",
    "cap": "Many studies together can show what no single one does.",
    "budget": "Each further study with noise weakens the protection of the same patients.",
    "frozen": "More of the privacy budget may have been spent than is shown. Approving confirms "
    "the account as it stands.",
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
    "max_unattended": "At most {} studies in a period may run with nobody's approval.",
    "period_days": "A period is {:g} days.",
    "epsilon_budget": "The privacy budget for studies with noise is an epsilon of {:g} in all.",
    "delta_budget": "That total is reckoned at a delta of {:g}.",
}
_SWITCHES = {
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
    "allow_own_figures": (
        "No analysis may show this site's own totals.",
        "An analysis may show this site's own totals, if the approver consents to that separately.",
    ),
}
#: The formats that have a key, if not all do.
_ALL = 1, 2, 3
_ONLY_IN = {
    "max_unattended": (2,), "period_days": (2,), "allow_site_folds": (1, 2),
    "allow_own_figures": (3,), "not_record_numbers": (2, 3),
}  # fmt: skip


def risks_of(concerns: Sequence[Concern]) -> list[str]:
    """What was found and what could come of it. The advice on rewriting is for the analyst."""
    found: dict[Kind, list[str]] = {}
    for concern in concerns:
        found.setdefault(concern.kind, []).append(risks.without_advice(concern.text))
    return [" ".join([*facts, _RISKS.get(kind, "")]).strip() for kind, facts in found.items()]


def unattended(policy: Policy) -> str:
    """The one sentence on what runs without a person."""
    capped = policy.format == 2 and not policy.max_unattended
    if policy.require_approval or capped or not (policy.epsilon_budget or _exact_run(policy)):
        return "Nothing runs here until a person has approved it."
    noisy = f"single studies with noise, up to a total epsilon of {policy.epsilon_budget:g}"
    if not _exact_run(policy):
        return f"Only {noisy}, run without a person."
    if policy.format == 1:
        return (
            "Every plan and study that meets the rules below runs without a person, even one that "
            "is aimed at a single patient; only a plan with noise, or a study with noise beyond "
            "the privacy budget, waits."
        )
    return (
        f"Up to {policy.max_unattended} single studies in {policy.period_days:g} days run without "
        "a person, if the software's checks find no risk in them; any other study waits for a "
        "person, and plans are refused."
    )


def _exact_run(policy: Policy) -> bool:
    """Whether any study without noise can run unattended."""
    return policy.format < 3 and not policy.require_privacy


def rules(policy: Policy) -> Iterator[tuple[str, str]]:
    """But for those that `unattended` speaks of, and those that this format lacks."""
    for key, value in policy:
        if key in ("format", "require_approval") or policy.format not in _ONLY_IN.get(key, _ALL):
            continue
        if key in _SWITCHES:
            yield key, _SWITCHES[key][value]
        elif isinstance(value, tuple | dict):
            yield key, _RULES.get(key, "{}").format(", ".join(value) or "none")
        else:
            yield key, _RULES.get(key, "{}").format("any" if value is None else value)
