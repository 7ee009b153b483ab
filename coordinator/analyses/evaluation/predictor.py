"""Which predictions the sites are asked about."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints, boundary
from fedlogit.common.studies.course import evaluates
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.engine.routine import Ask, Context, Routine


@dataclass(frozen=True)
class Predictor:
    #: For the study's design. With a deal of the rows into folds, a row for each fold.
    coefficients: Floats
    deal: int | None = None
    #: In a guarded study, the secret of the scale that cuts are on, sealed for each site.
    secret: dict[str, bytes] | None = None

    @property
    def typical(self) -> Floats:
        return self.coefficients if self.deal is None else self.coefficients.mean(axis=0)

    @property
    def model(self) -> dict[str, object]:
        """As arguments of a site function."""
        return {"coefficients": self.coefficients} | _given(deal=self.deal)

    def cutting(self, decimals: int, **keys: Ints) -> dict[str, object]:
        """The same, with cuts at these keys."""
        if self.secret is None:
            return self.model | {name: boundary(at, decimals) for name, at in keys.items()}
        cuts = {name: at.astype(float) for name, at in keys.items()}
        return self.model | cuts | {"secret": self.secret, "decimals": decimals}

    @property
    def searching(self) -> dict[str, object]:
        return self.model | _given(secret=self.secret)


def _given(**values: object) -> dict[str, object]:
    """Version 0.1.0 knows none of these arguments."""
    return {name: value for name, value in values.items() if value is not None}


def coefficients_of(context: Context, result: StudyResult) -> Floats:
    """For the study's design, with zeros for the columns that the result lacks."""
    estimates = {row.term: row.estimate for row in result.coefficients}
    return np.array([estimates.get(name, 0.0) for name in context.design.names])


def deal_secret(context: Context) -> Routine[None]:
    """Gives a guarded study its secret scale. It rides on the first exchange."""
    if context.guarded and evaluates(context.study):
        (sealed,) = yield [Ask("deal_secret", 12 * len(context.sites), {}, "open")]
        context.secret = dict(sealed[context.sites[0]])
