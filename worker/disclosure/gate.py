"""What stands between a request and a site's data: the roster, the policy and approval."""

import logging
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.errors import (
    DataError,
    FedlogitError,
    InputError,
    MessageError,
    PolicyError,
    StoreError,
)
from fedlogit.common.intake.checks import check_study
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.envelope import Keyring
from fedlogit.worker.disclosure.policy import Policy, methods
from fedlogit.worker.reading.source import NotReadyError, Source

log = logging.getLogger(__name__)

BEING_WRITTEN = "the site's data are being written"


class WaitError(FedlogitError):
    """The site will answer once something has changed on its side."""


class SiteStudy(Record):
    """A study that this site has been asked to take part in."""

    run: str
    study: Study
    approval: Literal["not given", "approved", "rejected", "withdrawn"] = "not given"


def site_studies(state: State) -> list[SiteStudy]:
    return [SiteStudy.model_validate(state.get(key)) for key in state.keys("study/")]


@dataclass(frozen=True)
class Fault:
    """A failure in the words that may leave the site."""

    reason: str
    passing: bool = False
    bad_input: bool = False


@dataclass
class Gate:
    keys: Keyring
    source: Source
    policy: Policy
    #: Off where the source cannot change and no restart can follow.
    keep_rows: bool = True
    watch_seconds: float = 0.5
    #: Told the whole of each fault, values and all.
    on_fault: Callable[[Exception], None] | None = None

    def engage(self, turn: Turn, run: str, study: Study) -> None:
        """Note a study at first sight. A run never changes its study, since approval is of that."""
        known = turn.get(f"study/{run}")
        if known is None:
            turn.put(f"study/{run}", SiteStudy(run=run, study=study))
            asked: dict[str, Any] = {"formula": study.formula, "methods": methods(study)}
            turn.audit("asked", study=study.name, run=run, **asked)
            log.info("study %s: asked to take part", study.name)
        elif SiteStudy.model_validate(known).study != study:
            raise MessageError("it changes a study that has begun")

    def declined(self, turn: Turn, run: str) -> bool:
        return turn.get(f"study/{run}")["approval"] in ("rejected", "withdrawn")

    def admit(self, turn: Turn, run: str) -> None:
        """Raises unless the study may read this site's data."""
        site_study = SiteStudy.model_validate(turn.get(f"study/{run}"))
        check_study(site_study.study)
        self.policy.check_study(site_study.study, study_needs(site_study.study))
        if self.declined(turn, run):
            raise PolicyError("require_approval", "the site has declined this study")
        if self.policy.require_approval and site_study.approval != "approved":
            raise WaitError("waiting for approval at the site")

    def check_roster(self, sites: Iterable[str]) -> None:
        if not set(sites) <= set(self.keys.roster.sites):
            raise WaitError("the site has not pinned a roster with all of the study's sites")

    def ask_again(self, turn: Turn, run: str) -> None:
        """The study is no longer quite the one that a person approved."""
        site_study = SiteStudy.model_validate(turn.get(f"study/{run}"))
        if site_study.approval == "approved" and self.policy.require_approval:
            turn.put(f"study/{run}", site_study.model_copy(update={"approval": "not given"}))

    def fault(self, error: Exception, *, quiet: bool = False) -> Fault:
        """Only errors whose text we wrote without data are passed on."""
        if isinstance(error, StoreError):
            raise error
        if isinstance(error, NotReadyError):
            return Fault(BEING_WRITTEN, passing=True)
        if isinstance(error, WaitError):
            return Fault(str(error), passing=True)
        if self.on_fault and not quiet:
            self.on_fault(error)
        if isinstance(error, DataError):
            if not quiet:
                log.error("%s", error)
            return Fault(error.outward, bad_input=True)
        if isinstance(error, FedlogitError):
            return Fault(str(error)[:2000], bad_input=isinstance(error, InputError))
        place = traceback.extract_tb(error.__traceback__)[-1]
        if not quiet:
            log.error("unexpected %s at %s:%s", type(error).__name__, place.filename, place.lineno)
        return Fault(f"an unexpected {type(error).__name__} at the site")
