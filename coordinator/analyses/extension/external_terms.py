"""The external model's terms, each of which gives a constrained estimator one constraint."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.extension import (
    ExternalScoreVariance,
)
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile
from fedlogit.coordinator.engine.routine import Context, Routine


@dataclass(frozen=True)
class ExternalTerms:
    basis: Basis
    #: Without those that are aliased on these rows, as a level that none has.
    kept: list[int]
    #: Of the external model's score in those terms, over these rows.
    score_variance: Floats


def external_terms(context: Context, profile: ExtensionProfile) -> Routine[ExternalTerms]:
    columns = profile.columns.external
    basis = profile.basis.select(columns)
    if 0 not in columns:  # without an intercept, centring would change the constraint
        size = np.hypot(profile.mean, profile.sd)[columns]
        basis = Basis(centre=np.zeros(len(columns)), scale=np.where(size > 0, size, 1.0))
    matrix = yield from context.ask(ExternalScoreVariance(basis=basis))
    aliased = aliased_columns(matrix)
    kept = [j for j in range(len(columns)) if j not in aliased]
    return ExternalTerms(basis, kept, matrix[np.ix_(kept, kept)])
