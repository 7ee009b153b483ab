"""Going on without a site that refuses, for a study that asks for that."""

import secrets

from fedlogit.coordinator.lifecycle.records import StudyRecord


def without(record: StudyRecord, site: str, reason: str) -> StudyRecord:
    """A new run, since the others' answers are masked against that site's."""

    def rest(names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return tuple(name for name in names or () if name != site) or None

    study = record.study
    lists = {"sites": rest(record.sites), "key_holders": rest(study.key_holders)}
    return StudyRecord(
        study=study.model_copy(update=lists),
        run=secrets.token_hex(16),
        sites=lists["sites"],
        submitted=record.submitted,
        submitted_under=record.submitted_under,
        refused=record.refused | {site: reason},
    )
