"""The commands that start a study, checked before they are queued."""

import secrets

from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError
from fedlogit.common.extension.options import check_coefficients
from fedlogit.common.intake.checks import check_study
from fedlogit.common.runtime.logic import Command, State
from fedlogit.common.studies.cohort import narrowed
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.live_sums import as_evaluated
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.saved_model import as_model
from fedlogit.common.studies.signature import evaluation_name
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.escrow import MAX_HOLDERS
from fedlogit.common.wire.identity import Roster
from fedlogit.coordinator.lifecycle.records import StudyRecord, current_result


def prepared(study: Study) -> Study:
    """As it is run. Raises InputError for all that is wrong whatever the roster."""
    check_study(study)
    study = narrowed(study)
    design = study_design(study)
    if study.extend:
        check_coefficients(study, design)
    return study


def study_sites(study: Study, roster: Roster) -> tuple[str, ...]:
    """Raises InputError unless the study can run with this roster."""
    sites = study.sites or roster.sites
    if not sites:
        raise InputError("the roster has no sites yet")
    if unknown := [site for site in sites if site not in roster.sites]:
        raise InputError(f"site {unknown[0]} is not on the roster ({', '.join(roster.sites)})")
    holders = study.key_holders
    if holders and not (set(holders) <= set(sites) and 2 <= len(holders) <= MAX_HOLDERS):
        raise InputError(f"key_holders must be 2 to {MAX_HOLDERS} of the study's sites")
    return tuple(sites)


def submission(study: Study, roster: Roster, **more: object) -> Command:
    """Raises InputError unless the study can start."""
    if study.plan and "evaluates" not in more:
        raise InputError("a study cannot have the key `plan`; make it an analysis of a plan's file")
    study = prepared(study)
    sites = study_sites(study, roster)
    detail = {"study": study.model_dump(), "sites": list(sites), "run": secrets.token_hex(16)}
    more["submitted_under"] = VERSION
    return Command(action="submit", study=study.name, detail=detail | more)


def evaluation(state: State, record: StudyRecord, roster: Roster) -> Command:
    """Evaluate an EXPLORER study's current model on the rows that are in it."""
    name, found = record.study.name, current_result(state, record)
    if record.study.method != "explorer" or record.study.validation:
        raise InputError(f"{name} is not an EXPLORER study; others are evaluated as they finish")
    if record.over:
        raise InputError(f"{name} is over; save its result, and submit a study that validates it")
    if found is None or found.posterior is None:
        raise InputError(f"{name} has no model yet")
    if gone := [site for site in found.sites if site not in roster.sites]:
        raise InputError(
            f"the model holds rows of site {gone[0]}, which was revoked; "
            "save the result, and submit a study that validates it"
        )
    study = record.study.model_copy(
        update={
            "name": evaluation_name(name),
            "validation": Model.model_validate(dict(as_model(found))),
            "sites": tuple(found.sites),
            "key_holders": None,
            **as_evaluated(record.study),
        }
    )
    return submission(study, roster, evaluates=(record.run, found.posterior.version))
