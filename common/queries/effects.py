"""The sums behind a treatment's effect. Arrays by arm have the controls first.

Each arm's mean is the sum of two weighted means: of the outcome model's predictions over the target
population, and of that model's residuals over the arm. Weighting has no outcome model, and so only
the second. Standardisation has only the first. `worker.effects.equations` forms them.
"""

from typing import NamedTuple

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.query import Coefficients, Query, Scope, Values
from fedlogit.common.queries.view import Weighting
from fedlogit.common.stats.linalg import from_triangle
from fedlogit.common.studies.effects import Columns
from fedlogit.common.studies.study import Study

#: The scores are counted in tenths, and no request can choose other cuts.
SCORE_GROUPS = 10
#: At a site with a `min_cell`, no patient may have more than this share of an arm's weight.
MAX_SHARE = 0.2


def weighs(study: Study) -> bool:
    return study.effect


def _has_means(study: Study) -> bool:
    return study.effect and not get_family(study.family).several_columns


def _width(scope: Scope) -> int:
    return len(Columns.of(scope.design, scope.study.treatment).propensity)


class OneArmSites(Query[int]):
    """How many sites have patients in only one arm. Its view makes the treatment the outcome."""

    name = "one_arm_sites"
    when = weighs

    def size(self, scope: Scope) -> int:
        return 1

    def decode(self, total: Floats, scope: Scope) -> int:
        return round(float(total[0]))


class CappedWeights(Query[Floats]):
    """Each arm's total weight, with no patient counting for more than `cap`."""

    name = "capped_weights"
    when = weighs

    #: It is no part of the view, since a site checks a view's weights against these very totals.
    model: Weighting
    cap: float

    def size(self, scope: Scope) -> int:
        return 2


class ArmSums(NamedTuple):
    """The first four are by arm and standardised column. Column 0 gives the count or weight."""

    plain: Floats
    squares: Floats
    weighted: Floats
    weighted_squares: Floats
    squared_weights: Floats
    truncated: Floats
    #: By arm and tenth of the propensity score.
    groups: Floats


class BalanceSums(Query[ArmSums]):
    name = "balance_sums"
    when = weighs

    def size(self, scope: Scope) -> int:
        return 2 * (4 * _width(scope) + 2 + SCORE_GROUPS)

    def decode(self, total: Floats, scope: Scope) -> ArmSums:
        p, arms = _width(scope), total.reshape(2, -1)
        plain, squares, first, second, rest = np.split(arms, p * np.arange(1, 5), axis=1)
        return ArmSums(plain, squares, first, second, rest[:, 0], rest[:, 1], rest[:, 2:])


class MeanSums(NamedTuple):
    """Each is by kind of weighted mean and by arm. The last three are then by coefficient."""

    weight: Floats
    total: Floats
    #: The gradients of those two in the propensity model, and of the total in the outcome model.
    weight_gradient: Floats
    total_gradient: Floats
    outcome_gradient: Floats


class ArmMeans(Query[MeanSums]):
    name = "arm_means"
    when = _has_means

    #: The outcome model's, on the standardised scale. Empty for weighting.
    beta: Coefficients

    def size(self, scope: Scope) -> int:
        kinds = 1 + (scope.study.estimator == "doubly-robust")
        return 2 * kinds * (2 + 2 * _width(scope) + len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> MeanSums:
        p = _width(scope)
        means = total.reshape(-1, 2, 2 + 2 * p + len(self.beta))
        gradients = np.split(means[..., 2:], [p, 2 * p], axis=-1)
        return MeanSums(means[..., 0], means[..., 1], *gradients)


class Influence(Query[Floats]):
    """The sum of squares and products of each patient's, or cluster's, influence on the two means.

    That is the corner of the stacked sandwich that is wanted, so the rest is never summed.
    """

    name = "effect_influence"
    when = _has_means

    beta: Coefficients
    #: The weighted means, and their total weights as shares of all patients.
    means: Values
    shares: Values
    #: By arm: what a patient's score in each model is multiplied by, to give their influence.
    through_propensity: Coefficients
    through_outcome: Coefficients

    def size(self, scope: Scope) -> int:
        return 3

    def decode(self, total: Floats, scope: Scope) -> Floats:
        return from_triangle(total)
