"""From the sites' summed factors to a posterior, and from that to result."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.formulas.design import Design
from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Posterior, StudyResult, Version
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.diagnosis import aliasing, check_rank, near_separation
from fedlogit.coordinator.analyses.results import coefficient_table, make_result
from fedlogit.coordinator.explorer.drift import Drift

# The usual "weak" SDs of 2.5 or 10 move the estimate for a skewed marker by several SEs.
DEFAULT_PRIOR_SD = 1000.0
_HISTORY = 100

SHARED = "Masked changes in each site's Gaussian factor, opened only as sums over several sites."
SCORED = "With each batch of new patients, under the same mask: their observed and expected events."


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


def _prior_warnings(
    study: Study, design: Design, basis: Basis, prior: Floats, factor: Floats, covariance: Floats
) -> list[str]:
    spread = basis.to_user @ covariance
    share = ((spread @ prior) * spread).sum(axis=1) / (spread * basis.to_user).sum(axis=1)
    # The default prior is so wide that any hold at all means the data have next to none.
    held = np.array(design.names)[share > (0.2 if study.prior_variance else 0.01)].tolist()
    if not held:
        return []
    if aliased := aliasing(design.names, ep.from_natural(factor)[1]):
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
    factor: Floats,
    *,
    version: int,
    time: str,
    rules: Rules,
    earlier: StudyResult | None,
    drift: Drift,
) -> tuple[Floats, StudyResult]:
    """The posterior in natural form, and its result as yet without the sites' freshness."""
    if not study.prior_variance:
        check_rank(design.names, ep.from_natural(factor)[1])
    prior = prior_precision(study, design, profile, basis)
    natural = factor + ep.to_natural(np.zeros(len(prior)), prior)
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
    described = (
        f"N(0, {study.prior_variance:g}) on each coefficient"
        if study.prior_variance
        else f"normal with SD {DEFAULT_PRIOR_SD:g} on standardised predictors"
    )
    held = _prior_warnings(study, design, basis, prior, factor, moments.covariance)
    if design.intercept and not (held or study.prior_variance):
        held = near_separation(profile, ep.from_natural(factor)[1])
    return natural, make_result(
        study, design, profile, {}, rules.min_cell,
        method="explorer",
        converged=False,
        rounds=version,
        coefficients=coefficient_table(design.names, estimates, covariance, "binomial"),
        covariance=covariance.tolist(),
        warnings=[*drift.warnings(), *held],
        shared=[SHARED, SCORED] if drift.periods else [SHARED],
        posterior=Posterior(
            version=version, settled=False, prior=described, sites=[],
            history=_thinned([*history, entry]),
            calibration=drift.table(rules.min_group), drift_since=drift.since,
        ),
    )  # fmt: skip
