"""Each patient's propensity score and weight. They are worked out here, and never leave."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.models.binomial import BINOMIAL
from fedlogit.common.queries.effects import MAX_SHARE
from fedlogit.common.queries.view import Weighting
from fedlogit.common.stats.logistic import expit
from fedlogit.common.studies.effects import Columns
from fedlogit.common.wire.packing import digest
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.likelihood import linear_predictor
from fedlogit.worker.sums.site_effects import has_intercept, own_shift

# Log odds beyond this give a weight whose square no sum could hold.
_FURTHEST = 16.0


def treatment_as_outcome(site: Site, control: int) -> Site:
    """The site as the propensity model sees it: a logistic model of who was treated."""
    if not site.study.effect:
        raise FedlogitError("the study has no propensity model")
    column = site.rows.x[Columns.of(site.design, site.study.treatment).treatment]
    rows = replace(site.rows, y=1.0 * (column != control), offset=None, outcome=None)
    design = copy(site.design)
    design.family = BINOMIAL
    basis = site.basis.model_copy(update={"outcome_scale": 1.0})
    return replace(site, rows=rows, design=design, basis=basis)


@dataclass(frozen=True)
class Weights:
    """Each array has a value for each patient."""

    treated: Floats
    score: Floats
    weight: Floats
    #: The weight's derivative in the log odds of treatment.
    slope: Floats
    truncated: Floats

    @property
    def arms(self) -> Floats:
        """Two rows of indicators, the controls' first."""
        return np.array([1 - self.treated, self.treated])


def weights_of(site: Site, weighting: Weighting) -> Weights:
    """`site` must have all the study's rows and columns."""
    own, study = treatment_as_outcome(site, weighting.control), site.study
    at = Columns.of(site.design, study.treatment).propensity
    if len(weighting.beta) != len(at):
        raise FedlogitError("the propensity model is not the study's")
    rows, basis = own.rows.select(at), own.basis.select(at)
    eta, treated = linear_predictor(rows, basis, np.array(weighting.beta)), rows.y
    if study.site_model and has_intercept(rows, BINOMIAL):
        eta = eta + own_shift(rows, basis, eta, BINOMIAL)
    sign, score = 1 - 2 * treated, expit(eta)
    # The odds against the arm that the patient is in.
    odds = np.exp(np.minimum(sign * eta, _FURTHEST))
    if study.estimand == "overlap":
        weight, slope = expit(sign * eta), sign * score * (1 - score)
    elif study.estimand == "att":
        weight, slope = np.where(treated, 1.0, odds), (1 - treated) * odds
    else:
        weight, slope = 1 + odds, sign * odds
    cap = study.truncate or np.inf
    over = weight > cap
    return Weights(treated, score, np.minimum(weight, cap), slope * ~over, over.astype(np.float64))


def check_one_model(site: Site, weighting: Weighting) -> None:
    """Sums under two nearby sets of weights could differ by one patient."""
    key = f"propensity model {site.view.completed.number if site.view.completed else ''}"
    chosen = digest([weighting.control, weighting.beta])
    if site.kept.get(key) not in (None, chosen):
        raise PolicyError("approval", "the site accepts one set of weights for each analysis")
    site.kept[key] = chosen


def checked_weights(site: Site, weighting: Weighting) -> Weights:
    """Raises if an arm's weighted sums would be largely one patient's."""
    check_one_model(site, weighting)
    found = weights_of(site, weighting)
    if site.policy.min_cell > 1:
        by_arm = found.arms * found.weight
        totals = np.maximum(by_arm.sum(axis=1), weighting.totals)
        if (by_arm.max(axis=1, initial=0) > MAX_SHARE * totals * (1 + 1e-9)).any():
            raise PolicyError(
                "min_cell",
                f"one patient would have more than {MAX_SHARE:.0%} of an arm's weight, and the "
                "weighted sums could expose them. Limit the weights with `truncate`, use the "
                "estimand overlap, or leave out with `include` those who are rarely in that arm",
            )
    return found
