"""The versions of a live model that a site keeps for itself, and how well they have predicted.

None of this leaves the site. It lies outside the study's run, so it outlasts the study.
"""

import numpy as np
from pydantic import BaseModel

from fedlogit.common.base.schema import Array, Record
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.explorer.baseline import own_posterior
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.scoring import scored_rows
from fedlogit.worker.explorer.segment import Segment
from fedlogit.worker.sums.likelihood import linear_predictor

#: A study can run for years, with a version every day. So a site keeps this many, and of those
#: the newest are kept without gaps.
KEPT_VERSIONS, _NEWEST = 200, 20


class KeptVersion(Record):
    """On the user's scale. With site effects, the intercept is this site's own."""

    n: int
    estimates: Array
    covariance: Array
    #: With a half-life: the day to which the rows' ages were counted.
    day: int | None = None


class SiteModel(BaseModel):
    run: str
    study: Study
    sites: int = 0
    #: Each version that is kept and when it came, the oldest first.
    versions: list[tuple[int, float]] = []
    #: The last version to which the site had nothing to add.
    settled: int = 0


class Month(Record):
    """The new patients who entered the model in one month, and the sums that score it on them."""

    start: str
    end: str
    #: The patients, their events, the expected events, their variance, and the squared errors.
    sums: Array


def site_models(state: State) -> list[SiteModel]:
    """The one that was last updated comes last."""
    found = (SiteModel.model_validate(state.get(key)) for key in state.keys("model/about/"))
    return sorted(found, key=lambda model: model.versions[-1][1])


def kept_version(state: State, run: str, version: int) -> KeptVersion:
    return KeptVersion.model_validate(state.get(f"model/version/{run}/{version}"))


def months(state: State, run: str) -> list[Month]:
    return [Month.model_validate(state.get(key)) for key in state.keys(f"model/month/{run}/")]


class Keeper:
    def __init__(self, state: State, bulletin: Bulletin) -> None:
        self._key = f"model/about/{bulletin.run}"
        new = {"run": bulletin.run, "study": bulletin.study}
        self._model = SiteModel.model_validate(state.get(self._key) or new)

    def keep(self, turn: Turn, bulletin: Bulletin, segments: list[Segment]) -> None:
        """A version is worked out once, so that its number always stands for the same model."""
        model, posterior, basis = self._model, bulletin.posterior, bulletin.basis
        if not (posterior and basis and bulletin.pooled):
            return
        if model.versions and posterior.version <= model.versions[-1][0]:
            return
        own = own_posterior(segments, bulletin)
        estimates, covariance = basis.on_user_scale(own.mean, own.covariance)
        kept = KeptVersion(
            n=bulletin.pooled.rows, estimates=estimates, covariance=covariance,
            day=bulletin.calendar.today if bulletin.calendar else None,
        )  # fmt: skip
        turn.put(f"model/version/{model.run}/{posterior.version}", kept)
        model.versions.append((posterior.version, turn.now))
        model.sites = bulletin.sites
        if len(model.versions) > KEPT_VERSIONS:
            # The version that stood for the shortest time goes. That is first the steps of an
            # update, and then it leaves the older versions spread evenly over the years.
            stood = np.diff([received for _, received in model.versions])[1 : -_NEWEST + 1]
            dropped, _ = model.versions.pop(1 + int(stood.argmin()))
            turn.put(f"model/version/{model.run}/{dropped}", None)
        turn.put(self._key, model)

    def note_settled(self, turn: Turn, version: int | None) -> None:
        if version and self._model.versions and version != self._model.settled:
            self._model.settled = version
            turn.put(self._key, self._model)


def own_scores(change: Change, basis: Basis, posterior: ep.Moments) -> Array:
    """The sums of a `Month`. They stay at the site, so no rule on what may be shown applies."""
    sums = np.zeros(5)
    for sign, segments in zip((1, -1), scored_rows(change, lambda _: True), strict=True):
        for rows in (segment.rows for segment in segments):
            eta = linear_predictor(rows, basis, posterior.mean)
            _, residual, variance = logistic_terms(eta, rows.y)
            each = np.array([np.ones(rows.n), rows.y, rows.y - residual, variance, residual**2])
            sums += sign * each @ (each[0] if rows.weights is None else rows.weights)
    return sums


def add_scores(turn: Turn, run: str, sums: Array) -> None:
    if sums[0] < 1:
        return
    now = timestamp(turn.now)
    key = f"model/month/{run}/{now[:7]}"
    month = Month.model_validate(turn.get(key) or {"start": now, "end": now, "sums": 0 * sums})
    turn.put(key, Month(start=month.start, end=now, sums=month.sums + sums))
