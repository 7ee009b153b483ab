"""What stands between a request and a site's data: the roster, the policy and approval."""

import logging
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.errors import (
    DataError,
    FedlogitError,
    InputError,
    MessageError,
    PolicyError,
    StoreError,
    WaitError,
)
from fedlogit.common.intake.checks import check_study
from fedlogit.common.runtime.bundles import travels_with
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import is_authentic
from fedlogit.common.wire.envelope import Keyring, derive
from fedlogit.worker.disclosure import account
from fedlogit.worker.disclosure.format2.release_history import ReleaseHistory
from fedlogit.worker.disclosure.format2.rules import Format2Rules
from fedlogit.worker.disclosure.format3 import Format3Rules
from fedlogit.worker.disclosure.policy import Policy, methods
from fedlogit.worker.disclosure.review import (
    REVIEWED_KINDS,
    SiteStudy,
    has_answered,
    site_studies,
)
from fedlogit.worker.disclosure.site_rules import SiteRules
from fedlogit.worker.reading.tables.source import NotReadyError, Source

__all__ = ["BEING_WRITTEN", "Fault", "Gate", "SiteStudy", "WaitError", "definition", "site_studies"]

log = logging.getLogger(__name__)

# The amount for its own rows would tell the analyst how many the site has.
_MEMORY_NEEDED = (
    "a worker needs about 150 MB, and 17 bytes for each row and term, which is 1 GB for a million "
    "rows of 50 terms"
)
BEING_WRITTEN = "the site's data are being written"
RULES_BY_FORMAT: dict[int, type[SiteRules]] = {1: SiteRules, 2: Format2Rules, 3: Format3Rules}


def definition(study: Study) -> dict[str, Any]:
    """All of the study that is not a default, as plain values."""
    return study.model_dump(mode="json", exclude_defaults=True, exclude={"analyst"})


@dataclass(frozen=True)
class Fault:
    """A failure in the words that may leave the site."""

    reason: str
    passing: bool = False
    bad_input: bool = False


def _no_plans(turn: Turn, known: SiteStudy) -> Study:
    raise FedlogitError("the site serves no plans")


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
    #: Off where there is nobody to approve.
    attended: bool = True
    #: Gives an analysis of a plan as it was approved, or raises. The site's plans supply it.
    approved_analysis: Callable[[Turn, SiteStudy], Study] = _no_plans
    _history: ReleaseHistory | None = None

    @property
    def rules(self) -> SiteRules:
        """They follow the policy, which may be replaced while the worker runs."""
        return RULES_BY_FORMAT[self.policy.format](self.policy)

    @property
    def history_key(self) -> bytes:
        """From the site's private key, so that its store alone gives no way to test a guess."""
        return derive(self.keys.shared_secret(self.keys.name), "memory")

    def history(self, turn: Turn) -> ReleaseHistory:
        self._history = self._history or ReleaseHistory(turn)
        return self._history

    def engage(
        self,
        turn: Turn,
        run: str,
        study: Study,
        sites: Sequence[str] = (),
        holders: Sequence[str] = (),
    ) -> None:
        """Note a study at first sight. A run never changes its study, since approval is of that."""
        known = turn.get(f"study/{run}")
        if known is not None:
            if SiteStudy.model_validate(known).study != study:
                raise MessageError("it changes a study that has begun")
            return
        sites = tuple(sites or study.sites or self.keys.roster.sites)
        new = SiteStudy(run=run, study=study, sites=sites, key_holders=tuple(holders))
        if study.plan:  # the plan is what is logged, reviewed and approved
            turn.put(f"study/{run}", new)
            travels_with(turn, run, study.plan.run)
            return
        new = new.model_copy(update={"authentic": is_authentic(study, self.keys)})
        turn.put(f"study/{run}", new)
        turn.audit(
            "asked", study=study.name, run=run, formula=study.formula, methods=methods(study),
            sites=new.sites, key_holders=new.key_holders, definition=definition(study),
            **({"analyst": new.analyst} if new.analyst else {}),
        )  # fmt: skip
        log.info("study %s: asked to take part", study.name)
        with suppress(FedlogitError):  # so that nobody approves before the reasons are there
            self._review(turn, new)

    def site_study(self, turn: Turn, run: str) -> SiteStudy:
        return SiteStudy.model_validate(turn.get(f"study/{run}"))

    def declined(self, turn: Turn, run: str) -> bool:
        return self.site_study(turn, run).approval in ("rejected", "withdrawn")

    def decide(self, turn: Turn, run: str, decision: str, kinds: Sequence[str] | None) -> None:
        """An approval holds for the `kinds` of concern that the person was shown."""
        known = self.site_study(turn, run)
        seen = [each.kind for each in known.concerns] if kinds is None else kinds
        accepted = tuple(dict.fromkeys([*known.accepted, *seen]))
        update = {"approval": decision, "accepted": accepted}
        turn.put(f"study/{run}", known.model_copy(update=update))
        if decision == "approved" and "frozen" in {c.kind for c in known.pending} & {*seen}:
            account.confirm(turn)
        if decision == "approved":
            self.rules.note_approved(turn, known.study, known.sites, run)

    def admit(self, turn: Turn, run: str, concerns: Sequence[Concern] = ()) -> Study:
        """The study as it was approved. Raises unless it may read this site's data.

        `concerns` arose over all sites.
        """
        known = self.site_study(turn, run)
        if known.study.plan:
            return self._admit_analysis(turn, known)
        known = self._review(turn, known)
        if self.declined(turn, run):
            raise PolicyError("require_approval", "the site has declined this study")
        if self.rules.reviews_studies:
            known = self._raise(turn, known, concerns)
        # Whoever runs a study on their own files under format 3 is the person who approves it.
        if known.awaits_approval(self.policy) and (
            self.attended or known.pending or self.policy.format < 3
        ):
            why = "".join(f"{'; ' if i else ': '}{c.text}" for i, c in enumerate(known.pending))
            if not self.attended:
                raise FedlogitError(f"this study would wait for approval at each site{why}")
            raise WaitError(f"waiting for approval at the site{why}"[:2000])
        if known.study.private:
            account.promise(turn, known.study, run)
        return known.study

    def _admit_analysis(self, turn: Turn, known: SiteStudy) -> Study:
        approved = self.approved_analysis(turn, known)
        if (analyst := known.study.asker) and analyst not in self.keys.roster.analysts:
            raise FedlogitError(f"{analyst} is no analyst on the site's roster, or was revoked")
        self.check_policy(known.study, known.sites)
        if known.study.private:
            account.promise(turn, known.study, known.run)
        return approved

    def check_policy(self, study: Study, sites: Sequence[str]) -> None:
        """The rules that need no rows, and that no approval lifts."""
        check_study(study)
        self.policy.check_study(study, study_needs(study))
        self.rules.check_study(self.source, study, sites)

    def _review(self, turn: Turn, known: SiteStudy) -> SiteStudy:
        known = self._check_analyst(turn, known)
        self.check_policy(known.study, known.sites)
        if known.study.private:
            known = self._check_account(turn, known)
        if known.reviewed and not self._waited_under_another_policy(turn, known):
            return known
        rules, sites = self.rules, known.sites or self.keys.roster.sites
        if not (rules.reviews_studies or known.reviewed):
            return known
        found = rules.review(turn, self.source, known.study, sites, known.run)
        kept = tuple(c for c in known.concerns if c.kind not in REVIEWED_KINDS or c in found)
        known = known.model_copy(update={"reviewed": rules.reviews_studies, "concerns": kept})
        turn.put(f"study/{known.run}", known)
        waits = found or self.policy.waits_for_approval(known.study)
        turn.put(f"run/{known.run}/waits under", self.policy.model_dump_json() if waits else "")
        return self._raise(turn, known, found)

    def _waited_under_another_policy(self, turn: Turn, known: SiteStudy) -> bool:
        if known.approval != "not given":
            return False
        under = turn.get(f"run/{known.run}/waits under")
        if under is None:  # Release 0.2.0 reviewed it, and did not note the policy.
            return not has_answered(turn, known.run)
        return under not in ("", self.policy.model_dump_json())

    def _check_account(self, turn: Turn, known: SiteStudy) -> SiteStudy:
        """Its concerns can pass, as when the budget is raised or another study ends early."""
        found = account.concerns(turn, self.policy, known.study, known.run)
        kept = tuple(c for c in known.concerns if c.kind not in account.KINDS or c in found)
        if kept != known.concerns:
            known = known.model_copy(update={"concerns": kept})
            turn.put(f"study/{known.run}", known)
        return self._raise(turn, known, [c for c in found if c.kind not in known.accepted])

    def _check_analyst(self, turn: Turn, known: SiteStudy) -> SiteStudy:
        name, roster = known.study.asker, self.keys.roster
        if name is None:
            return known
        if name not in roster.members:
            raise WaitError(f"the site has not pinned a roster with analyst {name}")
        if name not in roster.analysts:
            raise FedlogitError(f"{name} is no analyst on the site's roster, or was revoked")
        if not known.authentic:
            if not is_authentic(known.study, self.keys):
                raise FedlogitError(f"the study is not one that analyst {name} signed")
            known = known.model_copy(update={"authentic": True})
            turn.put(f"study/{known.run}", known)
            turn.audit("verified", study=known.study.name, run=known.run, analyst=name)
        return known

    def _raise(self, turn: Turn, known: SiteStudy, concerns: Sequence[Concern]) -> SiteStudy:
        if new := [each for each in concerns if each not in known.concerns]:
            known = known.model_copy(update={"concerns": (*known.concerns, *new)})
            turn.put(f"study/{known.run}", known)
            reasons = [each.text for each in new]
            turn.audit("needs approval", study=known.study.name, run=known.run, reasons=reasons)
        return known

    def check_roster(self, sites: Iterable[str]) -> None:
        if not set(sites) <= set(self.keys.roster.sites):
            raise WaitError("the site has not pinned a roster with all of the study's sites")

    def ask_again(self, turn: Turn, run: str) -> None:
        """The study is no longer quite the one that a person approved."""
        site_study = SiteStudy.model_validate(turn.get(f"study/{run}"))
        if site_study.approval == "approved" and self.policy.waits_for_approval(site_study.study):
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
        if isinstance(error, MemoryError):
            if not quiet:
                log.error("out of memory (%s): %s", error, _MEMORY_NEEDED)
            return Fault(f"the site ran out of memory: {_MEMORY_NEEDED}")
        place = traceback.extract_tb(error.__traceback__)[-1]
        if not quiet:
            log.error("unexpected %s at %s:%s", type(error).__name__, place.filename, place.lineno)
        return Fault(f"an unexpected {type(error).__name__} at the site")
