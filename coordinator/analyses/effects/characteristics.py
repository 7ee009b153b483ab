"""Table 1 after propensity weighting, from the sums that the balance is judged by."""

from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.effects import ArmSums
from fedlogit.common.studies.effects import Characteristic, Columns, WeightedMean
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.description.suppression import hidden_cells
from fedlogit.coordinator.engine.routine import Context


def characteristics(
    context: Context, profile: Profile, data_sets: Sequence[ArmSums]
) -> Iterator[Characteristic]:
    """Of each confounder that is a term by itself, averaged over the completed data sets."""
    design, basis = context.design, context.basis
    assert basis is not None
    columns = list(Columns.of(design, context.study.treatment).propensity)
    centre, scale = basis.centre[columns], basis.scale[columns]
    n = data_sets[0].plain[:, :1]

    def moments(sums: ArmSums) -> Floats:
        first, second = (
            own / sums.weighted[:, :1] for own in (sums.weighted, sums.weighted_squares)
        )
        sd = np.sqrt(np.maximum(second - first**2, 0) * n / np.maximum(n - 1, 1))
        return np.array([first * scale + centre, sd * scale, sums.plain * scale + n * centre])

    means, sds, counts = np.mean([moments(sums) for sums in data_sets], axis=0)
    for term in design.formula.terms:
        factor, own = term.factors[0], design.term_columns[term.name]
        if len(term.factors) > 1 or not own or own[0] not in columns:
            continue
        at = [columns.index(j) for j in own]
        if factor not in design.levels and not profile.is_binary(own[0]):
            # A spline's first column is its variable.
            name = factor.inner[0].name if factor.kind == "rcs" else factor.name
            pairs = zip(means[:, at[0]].tolist(), sds[:, at[0]].tolist(), strict=True)
            arms = [WeightedMean(mean=mean, sd=sd) for mean, sd in pairs]
            yield Characteristic(name=name, control=arms[0], treated=arms[1])
            continue
        shares = np.vstack([1 - means[:, at].sum(axis=1), means[:, at].T]).clip(0, 1)
        rows = np.vstack([n[:, 0] - counts[:, at].sum(axis=1), counts[:, at].T])
        hidden = hidden_cells(np.rint(rows).astype(np.int64), context.rules.min_cell)[:, 1:]
        labels: list[str | None] = [None, None]
        if levels := design.levels.get(factor):
            labels = [levels[i] for i in factor.level_order(context.study.variables)]
        for i in range(not levels, len(shares)):
            control, treated = (
                None if gone else WeightedMean(mean=share)
                for share, gone in zip(shares[i].tolist(), hidden[i], strict=True)
            )
            yield Characteristic(
                name=factor.subject, level=labels[i], control=control, treated=treated
            )
