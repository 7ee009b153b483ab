"""The layout of the sums that a site uploads to an EXPLORER study beside its profile.

They begin with a Gaussian factor in natural form, which is all that a plain study has. With site
effects that factor is of the slopes alone, and the intercept's places hold the equation of the
pooled intercept, `precision[0] @ coefficients = shift[0]`.

A study with site effects or a half-life has further sums after it: the information about the
sites' own intercepts, the effective number of patients, and last the scores of the calibration
slope. The scores belong to one upload, and are no part of any total.
"""

from typing import NamedTuple

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.ep import natural_size
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study

# The fields of `wire.scores.SlopeScores`.
_SCORES = 3


class LiveSums(NamedTuple):
    natural: Floats
    own_information: float = 0.0
    effective_n: float = 0.0

    @classmethod
    def from_vector(cls, values: Floats, study: Study) -> "LiveSums":
        end = natural_size(len(study_design(study).names))
        return cls(values[:end], *values[end : weighted_size(study)].tolist())

    def to_vector(self, study: Study) -> Floats:
        if not has_further_sums(study):
            return self.natural
        return np.concatenate([self.natural, self[1:], np.zeros(_SCORES)])


def has_further_sums(study: Study) -> bool:
    return bool(study.site_effects or study.half_life)


def weighted_size(study: Study) -> int:
    """How many of the sums carry the weights of a half-life: all but the scores."""
    further = len(LiveSums._fields) - 1
    return natural_size(len(study_design(study).names)) + further * has_further_sums(study)


def sums_size(study: Study) -> int:
    return weighted_size(study) + _SCORES * has_further_sums(study)


def as_evaluated(study: Study) -> dict[str, object]:
    """The keys that an evaluation changes: it uses the pooled intercept, and all rows alike."""
    cases = tuple(name for name in study.complete_cases if name != study.date)
    return {"site_effects": None, "half_life": None, "date": None, "complete_cases": cases}
