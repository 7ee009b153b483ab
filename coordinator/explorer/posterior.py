"""From the sites' summed factors to a posterior, and from that to result."""

from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.live_sums import LiveSums, has_further_sums
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Forgetting, Posterior, StudyResult, Version
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.calendar import Calendar, spelled
from fedlogit.coordinator.analyses.diagnosis import aliasing, check_rank, near_separation
from fedlogit.coordinator.analyses.fitting.fixed_sites import check_within, site_remarks
from fedlogit.coordinator.analyses.results import Remarks, coefficient_table, make_result
from fedlogit.coordinator.explorer.drift import Drift
from fedlogit.coordinator.explorer.site_effects import pooled_posterior, within_sites

# The usual "weak" SDs of 2.5 or 10 move the estimate for a skewed marker by several SEs.
DEFAULT_PRIOR_SD = 1000.0
_HISTORY = 100

SHARED = "Masked changes in each site's Gaussian factor, opened only as sums over several sites."
SCORED = "With each batch of new patients, under the same mask: their observed and expected events."
_SLOPE_SCORED = "With those, three sums that test the calibration slope."
_WEIGHTED = "For the half-life: the factors were weighted by date, with a rounded sum of weights."
_SITE_EFFECTS = (
    "For site effects: each site's factor had its own intercept integrated out, and came with sums "
    "for the pooled intercept."
)


def prior_precision(study: Study, design: Design, profile: Profile, basis: Basis) -> Floats:
    """On the study's working scale.

    That scale is fixed by whichever sites came first. The default prior is set on the scale of
    the rows now in the model, so that the order of arrival leaves no trace.
    """
    if study.prior_variance:
        root = basis.to_user / study.prior_variance**0.5
    else:
        now = profile.basis(study, design)
        root = np.diag(now.scale / basis.scale)
        root[0] += (now.centre - basis.centre) / basis.scale
        root /= DEFAULT_PRIOR_SD
    return np.asarray(root.T @ root)


def described_prior(study: Study) -> str:
    if study.prior_variance:
        return f"N(0, {study.prior_variance:g}) on each coefficient"
    return f"normal with SD {DEFAULT_PRIOR_SD:g} on standardised predictors"


def _prior_warnings(
    study: Study, design: Design, basis: Basis, prior: Floats, data: Floats, covariance: Floats
) -> list[str]:
    spread = basis.to_user @ covariance
    share = ((spread @ prior) * spread).sum(axis=1) / (spread * basis.to_user).sum(axis=1)
    # The default prior is so wide that any hold at all means the data have next to none.
    held = np.array(design.names)[share > (0.2 if study.prior_variance else 0.01)].tolist()
    if not held:
        return []
    if aliased := aliasing(design.names, data):
        cause = f"There are {aliased}."
    elif study.prior_variance:
        cause = "Their estimates depend on the prior variance."
    else:
        cause = (
            "Their estimates mean little. The usual cause is separation: use --firth with GLORE, "
            "or a real prior (--prior-variance). Otherwise look for extreme values, and for terms "
            "that nearly repeat each other, such as the powers of a variable that is not centred."
        )
    return [f"The prior, not the data, holds {listed(held)}. {cause}"]


def _forgetting(
    study: Study, design: Design, sums: LiveSums, calendar: Calendar | None
) -> Forgetting | None:
    if not (calendar and study.half_life and study.date):
        return None
    today = spelled(calendar.today)
    if sums.effective_n < len(design.names):
        raise InputError(
            f"with a half-life of {study.half_life:g} days, the rows count as "
            f"{abs(sums.effective_n):.2g} patients on {today}, which is fewer than the model has "
            f"coefficients. Use a longer half-life, or look at the dates in {quoted(study.date)}"
        )
    return Forgetting(
        half_life=study.half_life, date=study.date, as_of=today, effective_n=sums.effective_n
    )


def _few_events(design: Design, profile: Profile, forgetting: Forgetting) -> list[str]:
    rate, terms = min(profile.mean[-1], 1 - profile.mean[-1]), len(design.names) - design.intercept
    if not rate * forgetting.effective_n < 10 * terms <= rate * profile.weight:
        return []
    return [
        f"With the half-life, the rarer outcome counts about {rate * forgetting.effective_n:.0f} "
        f"times, under 10 for each of the {terms} terms: the model may be overfitted. A longer "
        "half-life keeps more patients."
    ]


def _thinned(history: list[Version]) -> list[Version]:
    """Keeps the recent half whole, and the older versions evenly spread."""
    if len(history) <= _HISTORY:
        return history
    gaps = [history[i + 1].version - history[i - 1].version for i in range(1, _HISTORY // 2)]
    drop = 1 + gaps.index(min(gaps))
    return history[:drop] + history[drop + 1 :]


def posterior_result(
    study: Study,
    design: Design,
    profile: Profile,
    basis: Basis,
    sums: LiveSums,
    *,
    version: int,
    time: str,
    rules: Rules,
    earlier: StudyResult | None,
    drift: Drift,
    last_posterior: Floats | None,
    calendar: Calendar | None,
    sites: int,
) -> tuple[Floats, StudyResult]:
    """The posterior in natural form, and its result as yet without the sites' freshness."""
    information = within_sites(sums) if study.site_effects else ep.from_natural(sums.natural)[1]
    forgetting = _forgetting(study, design, sums, calendar)
    if not study.prior_variance:
        if study.site_effects:
            check_within(design.names, information)
        check_rank(design.names, information)
    prior = prior_precision(study, design, profile, basis)
    if study.site_effects:
        natural = pooled_posterior(sums, prior, last_posterior)
    else:
        natural = sums.natural + ep.to_natural(np.zeros(len(prior)), prior)
    moments = ep.Moments.of(natural)
    estimates, covariance = basis.on_user_scale(moments.mean, moments.covariance)
    entry = Version(
        version=version,
        time=time,
        n=profile.rows,
        estimates=estimates.tolist(),
        std_errors=np.sqrt(np.diag(covariance)).tolist(),
    )
    history = earlier.posterior.history if earlier and earlier.posterior else []
    held = _prior_warnings(study, design, basis, prior, information, moments.covariance)
    if design.intercept and not (held or study.prior_variance):
        weight = forgetting.effective_n if forgetting else profile.weight
        held = near_separation(replace(profile, weight=weight), information)
    remarks = site_remarks(sites, _SITE_EFFECTS) if study.site_effects else Remarks()
    if forgetting:
        remarks += Remarks({}, _few_events(design, profile, forgetting), [_WEIGHTED])
    if drift.periods and has_further_sums(study):
        remarks += Remarks(shared=[_SLOPE_SCORED])
    result = make_result(
        study, design, profile, {}, rules.min_cell,
        method="explorer",
        converged=False,
        rounds=version,
        coefficients=coefficient_table(design.names, estimates, covariance, "binomial"),
        covariance=covariance.tolist(),
        warnings=[*drift.warnings(study), *held],
        shared=[SHARED, SCORED] if drift.periods else [SHARED],
        posterior=Posterior(
            version=version, settled=False, prior=described_prior(study), sites=[],
            history=_thinned([*history, entry]),
            calibration=drift.table(rules.min_group), drift_since=drift.since,
            slope_drift_since=drift.slope.since if drift.slope else None, forgetting=forgetting,
        ),
    )  # fmt: skip
    return natural, remarks.added_to(result)
