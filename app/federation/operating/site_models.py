"""A live model as a site holds it. It is read from the site's store, with no connection."""

import time
from typing import NamedTuple

import numpy as np

from fedlogit.common.errors import InputError
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import State
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.results import (
    ENDED_AT_SITE,
    AtSite,
    CalibrationPeriod,
    Posterior,
    SiteEffects,
    StudyResult,
    Version,
)
from fedlogit.common.wire.calendar import spelled
from fedlogit.common.wire.scores import Scores
from fedlogit.coordinator.analyses.results import coefficient_table, model_keys, modelled_event
from fedlogit.coordinator.explorer.drift import Drift
from fedlogit.coordinator.explorer.posterior import described_prior
from fedlogit.worker.explorer.site_model import SiteModel, kept_version, months, site_models

_OWN_BASELINE = (
    "The intercept and the predictions are for this site's patients. With few events of its own, "
    "its baseline is drawn towards the pooled one."
)
_WITHDRAWN = "This site has withdrawn from the study, so its copy of the model is not updated."


def named(state: State, name: str) -> SiteModel | None:
    """A name can be used again. An open study of that name hides an earlier one's model."""
    runs = {
        key.removeprefix("study/")
        for key in state.keys("study/")
        if state.get(key)["study"]["name"] == name
    }
    own = (each for each in site_models(state)[::-1] if each.study.name == name)
    return next((each for each in own if not runs or each.run in runs), None)


def of_run(state: State, run: str) -> SiteModel | None:
    return next((each for each in site_models(state) if each.run == run), None)


def result(state: State, model: SiteModel, site: str, version: int | None = None) -> StudyResult:
    """The newest version, or an earlier one. The site's own calibration is no part of it."""
    study, received = model.study, dict(model.versions)
    newest = model.versions[-1][0]
    version = newest if version is None else version
    if version not in received:
        raise InputError(_not_kept(model, version))
    design, kept = study_design(study), kept_version(state, model.run, version)
    rows = coefficient_table(design.names, kept.estimates, kept.covariance, "binomial")
    warnings = []
    if version != newest:
        warnings.append(f"This is an earlier version of the model. The newest here is {newest}.")
    if state.get(f"closed/{model.run}"):
        warnings.append(f"{ENDED_AT_SITE}, and is not updated.")
    elif (state.get(f"run/{model.run}/account") or {}).get("withdrawn"):
        warnings.append(_WITHDRAWN)
    age_days = (time.time() - received[version]) / 86_400
    if age_days < -1:
        warnings.append("By this machine's clock it has yet to be received, so its age is unknown.")
    effects = SiteEffects(kind="fixed", sites=model.sites, meaning=_OWN_BASELINE)
    settled = version == model.settled
    return StudyResult(
        method="explorer", n=kept.n, converged=settled, rounds=version, warnings=warnings,
        weights=study.weights, event=modelled_event(study, design),
        site_effects=effects if study.site_effects else None,
        posterior=Posterior(
            version=version, settled=settled, prior=described_prior(study), sites=[],
            history=[_summary(state, model, each) for each in received if each <= version],
        ),
        at_site=AtSite(
            site=site, received=timestamp(received[version]),
            age_days=round(max(age_days, 0), 3),
            as_of=None if kept.day is None else spelled(kept.day), versions=list(received),
        ),
        **model_keys(study, design, rows, kept.covariance.tolist(), tested=False),
    )  # fmt: skip


def _summary(state: State, model: SiteModel, version: int) -> Version:
    kept = kept_version(state, model.run, version)
    return Version(
        version=version, time=timestamp(dict(model.versions)[version]), n=kept.n,
        estimates=kept.estimates.tolist(), std_errors=np.sqrt(kept.covariance.diagonal()).tolist(),
    )  # fmt: skip


def _not_kept(model: SiteModel, version: int) -> str:
    before = [each for each in model.versions if each[0] < version][-1:]
    after = [each for each in model.versions if each[0] > version][:1]
    near = " and ".join(f"{number} ({timestamp(when)[:10]})" for number, when in before + after)
    return (
        f"this site does not hold version {version} of {model.study.name}; "
        f"the nearest that it holds: {near}"
    )


class OwnCalibration(NamedTuple):
    periods: list[CalibrationPeriod]
    #: The Brier score of each period.
    briers: list[float]


def own_calibration(state: State, run: str) -> OwnCalibration:
    """Months are joined into periods as the coordinator joins batches."""
    known, drift = months(state, run), Drift()
    for month in known:
        drift.add(Scores(*month.sums[:4].tolist()), month.end)
    periods, briers = [], []
    for period in drift.table(1):
        own = [each for each in known if period.start <= each.end <= period.end]
        sums = np.sum([each.sums for each in own], axis=0)
        periods.append(period.model_copy(update={"start": own[0].start}))
        briers.append(float(sums[4] / sums[0]))
    return OwnCalibration(periods, briers)
