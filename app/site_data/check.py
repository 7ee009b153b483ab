"""What a study would make of one site's data, found without a broker. It stays at the site."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from fedlogit.common.disclosure.cells import cells
from fedlogit.common.errors import DataError, PolicyError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.cohort import narrowed
from fedlogit.common.studies.design import imputable, study_design, study_needs
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.row_choice import excluded, gaps_only
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from fedlogit.worker.privacy.rows import OUTSIDE, load_private_rows
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.tables.spelling import listed
from fedlogit.worker.sums.profile import local_profile
from fedlogit.worker.sums.rows import Rows, load_rows, loss_notes


@dataclass
class Check:
    #: Labels and what was found.
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[DataError] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)


def check_site(study: Study, dataset: Dataset, policy: Policy) -> Check:
    study = narrowed(study)
    needs = study_needs(study)
    check = Check(refusals=list(dict.fromkeys(_refusals(study, needs, policy))))
    check.facts += [("Study", study.name), ("Data", listed(list(dataset.parts())) or "none")]
    if study.private:
        return _check_private(check, study, dataset)
    try:
        rows = load_rows(dataset, study)
        totals = local_profile(
            _complete(rows, study), study, patients=policy.counts_patients(study)
        )
        profile = Profile.from_totals(list(map(Fraction, totals)), study)
    except DataError as error:
        faults = [*_column_faults(dataset, needs), error]
        check.faults = list({str(fault): fault for fault in faults}.values())
        return check
    check.facts += _counts(rows, study)
    check.warnings += [
        f"the analyst will be told that this site {note}"
        for note in loss_notes(rows.n, rows.dropped, rows.missing)
    ]
    check.warnings += dataset.warnings()
    check.warnings += dict.fromkeys(_labelled_numbers(dataset, needs))
    try:
        policy.check_rows(policy.patients(study, rows.weights, rows.n))
    except PolicyError as error:
        check.refusals.append(str(error))
    else:
        unknown = study.summarises or study.impute
        check.facts += () if unknown else _left_to_others(profile, study, policy)
        check.faults += _no_rows(rows)
    if policy.waits_for_approval(study):
        check.facts.append(("Approval", "the study will wait for `fedlogit approve`"))
    return check


def _check_private(check: Check, study: Study, dataset: Dataset) -> Check:
    """No fault in a row stops such a study, so only the site can know of it."""
    twin = dataset.twin() if dataset.twin else dataset
    try:
        rows = load_private_rows(twin, study)
    except DataError as error:
        check.faults = [error]
        return check
    check.facts += [("Rows used", f"{rows.n:,}"), ("Rows dropped", f"{rows.dropped:,}")]
    check.facts.append(("Privacy", f"epsilon {study.epsilon:g}"))
    faults = dict.fromkeys(map(str, _column_faults(dataset, study_needs(study))))
    check.warnings += [f"a private study goes on in spite of this: {fault}" for fault in faults]
    check.warnings += twin.warnings()
    check.faults += _no_rows(rows)
    if not rows.n and not rows.dropped:
        check.faults.append(DataError("no row is included in the study", kind="no usable rows"))
    if 0 < rows.n < rows.dropped:
        check.warnings.append(f"this site loses most of its rows{_main_gap(rows)}")
    return check


def _no_rows(rows: Rows) -> list[DataError]:
    if rows.n or not rows.dropped:
        return []
    return [
        DataError(f"all {rows.dropped:,} rows are dropped{_main_gap(rows)}", kind="no usable rows")
    ]


def _main_gap(rows: Rows) -> str:
    gaps = {name: n for name, n in gaps_only(rows.missing).items() if n and OUTSIDE not in name}
    return (
        f", mainly because `{max(gaps, key=gaps.__getitem__)}` is missing or unreadable"
        if gaps
        else ""
    )


def _complete(rows: Rows, study: Study) -> Rows:
    """Values to impute are NaN."""
    return rows.take(np.flatnonzero(~np.isnan(rows.x).any(axis=0))) if study.impute else rows


def _refusals(study: Study, needs: Sequence[Need], policy: Policy) -> Iterator[str]:
    """A worker stops at the first. Lifting each rule in turn finds the others."""
    for need in needs:
        lifted = policy
        while True:
            try:
                lifted.check_study(study, [need])
                break
            except PolicyError as error:
                yield str(error)
                lifted = lifted.model_copy(update={error.rule: getattr(UNRESTRICTED, error.rule)})


def _column_faults(dataset: Dataset, needs: Sequence[Need]) -> Iterator[DataError]:
    """The first in each column of each file, so that one run shows all that needs mending."""
    for part in dataset.parts():
        for need in needs:
            try:
                for _ in dataset.batches(part, [need], keep=False, beside=needs):
                    pass
            except DataError as error:
                yield error


def _counts(rows: Rows, study: Study) -> Iterator[tuple[str, str]]:
    steps = excluded(rows.missing, study)
    left = rows.n + rows.dropped + sum(steps)
    if steps:
        yield "All rows", f"{left:,}"
    for condition, count in zip(study.conditions, steps, strict=True):
        left -= count
        yield "Included", f"{left:,} with {condition.name} ({count:,} left out)"
    yield "Rows used", f"{rows.n:,}"
    gaps = sorted(gaps_only(rows.missing).items(), key=lambda entry: -entry[1])
    causes = ", ".join(f"{name} {count:,}" for name, count in gaps if count)
    yield "Rows dropped", f"{rows.dropped:,}" + (f" (missing: {causes})" if causes else "")
    if study.impute:
        counts = {name: int(np.isnan(rows.variables[name]).sum()) for name in imputable(study)}
        yield (
            "To impute",
            ", ".join(f"{name} {n:,}" for name, n in counts.items() if n) or "nothing",
        )
    if get_family(study.family).binary and not study.summarises:
        yield "With the event", f"{np.count_nonzero(rows.y):,}"


def _labelled_numbers(dataset: Dataset, needs: Sequence[Need]) -> Iterator[str]:
    """A label such as `999 = unknown` marks a code that would be fitted as a measurement."""
    for part in dataset.parts():
        with dataset.table(part, needs) as table:
            for need in dataset.present(table, needs):
                labels = table.labels.get(dataset.place(table, need).index, {})
                words = Vocabulary(need, dataset.settings, labels)
                kept = [
                    f"{code} = {label}"
                    for code, label in labels.items()
                    if words.translate(code, labelled=False) == code
                ]
                if kept and need.kind == "numeric":
                    yield (
                        f"`{need.name}` is used as a number, but has the labels {listed(kept, 6)}; "
                        "list any that mean missing in `missing` in the data settings"
                    )


def _left_to_others(profile: Profile, study: Study, policy: Policy) -> Iterator[tuple[str, str]]:
    """These rules are on all sites' rows together, so one site can only say what it lacks."""
    design = study_design(study)
    found = cells(study, design, profile.rows, profile.zeros, profile.ones)
    short = [
        f"min_cell asks for {policy.min_cell} rows {where}; this site has {count}"
        for count, where in dict.fromkeys(found)
        if count < policy.min_cell
    ]
    if profile.rows < (needed := policy.min_rows_per_term * len(design.names)):
        short.append(f"min_rows_per_term asks for {needed:g} rows; this site has {profile.rows}")
    for text in short:
        yield "Needs other sites", text
