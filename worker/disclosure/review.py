"""A study at a site, with the reasons for which it waits and what a person has decided."""

from typing import Literal

from fedlogit.common.base.schema import Record, added
from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.runtime.logic import State
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy

#: The kinds of concern that `SiteRules.review` finds.
REVIEWED_KINDS = "record number", "shape", "sites", "folds", "memory", "cap"


class SiteStudy(Record):
    """A study that this site has been asked to take part in."""

    run: str
    study: Study
    approval: Literal["not given", "approved", "rejected", "withdrawn"] = "not given"
    #: Empty where the site was told only their number.
    sites: tuple[str, ...] = ()
    key_holders: tuple[str, ...] = ()
    #: Its analyst's signature has been checked.
    authentic: bool = added(False)
    #: Whether it has been held against the site's earlier studies.
    reviewed: bool = False
    concerns: tuple[Concern, ...] = ()
    #: The kinds of concern that a person has seen and approved.
    accepted: tuple[str, ...] = ()

    @property
    def analyst(self) -> str | None:
        """Who asks, as a person at the site is told."""
        name = self.study.asker
        return name if self.authentic or not name else f"unverified, said to be {name}"

    @property
    def pending(self) -> list[Concern]:
        return [concern for concern in self.concerns if concern.kind not in self.accepted]

    def awaits_approval(self, policy: Policy) -> bool:
        if self.study.plan or self.approval in ("rejected", "withdrawn"):
            return False
        unapproved = policy.waits_for_approval(self.study) and self.approval != "approved"
        return bool(self.pending) or unapproved


def site_studies(state: State) -> list[SiteStudy]:
    return [SiteStudy.model_validate(state.get(key)) for key in state.keys("study/")]


def has_answered(state: State, run: str) -> bool:
    return any(state.get(f"run/{run}/{key}") is not None for key in ("screen", "privacy"))
