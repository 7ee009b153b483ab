"""The running total of an EXPLORER study, and the posteriors published from it."""

import logging

import numpy as np
from pydantic import BaseModel

from fedlogit.common.audit import timestamp
from fedlogit.common.design import study_design
from fedlogit.common.disclosure import Pooled, Rules, check_pooled
from fedlogit.common.errors import FedlogitError, FitError, InputError, PolicyError
from fedlogit.common.escrow import Sizes, Tally
from fedlogit.common.logic import Turn
from fedlogit.common.messages import Gaussian
from fedlogit.common.profile import Profile, profile_size
from fedlogit.common.ring import STANDARD, WIDE
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.ep import natural_size
from fedlogit.common.study import Study
from fedlogit.coordinator.diagnosis import check_profile
from fedlogit.coordinator.explorer.posterior import posterior_findings
from fedlogit.coordinator.records import read_findings, save_findings

log = logging.getLogger(__name__)


class _Stored(BaseModel):
    #: Kept in the ring, so that no number of updates makes it drift.
    total: bytes | None = None
    version: int = 0
    basis: Basis | None = None
    pooled: Pooled | None = None
    posterior: Gaussian | None = None
    #: Why the total gives no basis, or no posterior.
    obstacle: str = ""
    bad_input: bool = False


class RunningModel:
    def __init__(self, turn: Turn, key: str, study: Study) -> None:
        self._key, self._study, self._design = key, study, study_design(study)
        self.now = _Stored(**(turn.get(key) or {}))
        self._findings = read_findings(turn, study.name) if self.now.version else None

    @property
    def opening(self) -> bool:
        return self.now.basis is None

    @property
    def version(self) -> int:
        """Of the posterior that the sites may see; 0 if there is none."""
        return self.now.posterior.version if self.now.posterior else 0

    @property
    def sizes(self) -> Sizes:
        factor = 0 if self.opening else natural_size(len(self._design.names))
        return profile_size(self._study, self._design), factor

    def obstacle(self) -> FedlogitError:
        return (InputError if self.now.bad_input else FedlogitError)(self.now.obstacle)

    def absorb(self, turn: Turn, change: Tally, rules: Rules, exchanges: int) -> None:
        now = self.now
        total = change + Tally.load(now.total, self.sizes) if now.total else change
        now.total, now.posterior, now.obstacle = total.dump(), None, ""
        turn.put(self._key, now)
        try:
            profile = self._checked_profile(total, rules)
            if now.basis is None:
                # The total starts again, so that it counts only the rows whose factors are in it.
                now.basis, now.total = profile.basis(self._study, self._design), None
            else:
                self._publish(turn, profile, now.basis, total, rules, exchanges)
        except (InputError, PolicyError) as error:  # more rows may mend it
            now.obstacle, now.bad_input = str(error), isinstance(error, InputError)
        except np.linalg.LinAlgError:
            raise FitError("the posterior is singular: some terms repeat each other") from None

    def _checked_profile(self, total: Tally, rules: Rules) -> Profile:
        study, design = self._study, self._design
        profile = Profile.from_totals(WIDE.decode_exact(total.profile), study)
        if self.opening or not profile.rows:
            check_profile(study, design, profile)
        pooled = profile.pooled(study, design)
        check_pooled(rules, pooled)
        self.now.pooled = pooled
        return profile

    def _publish(
        self, turn: Turn, profile: Profile, basis: Basis, total: Tally, rules: Rules, exchanges: int
    ) -> None:
        study, version = self._study, self.now.version + 1
        natural, findings = posterior_findings(
            study, self._design, profile, basis, STANDARD.decode(total.factor[:-1]),
            version=version, time=timestamp(turn.now), min_cell=rules.min_cell,
            earlier=self._findings,
        )  # fmt: skip
        self.now.version, self.now.posterior = version, Gaussian(version=version, natural=natural)
        self._findings = findings.model_copy(update={"exchanges": exchanges})
        save_findings(turn, study.name, self._findings)
        log.info("study %s: published version %d", study.name, version)
