"""What a section of a report is given."""

from dataclasses import dataclass
from functools import cached_property

from fedlogit.common.studies.results import StudyResult
from fedlogit.report import inference
from fedlogit.report.terms import Terms


@dataclass(frozen=True)
class Analysis:
    found: StudyResult
    #: It is one of many in a plan's report, which leaves out lessons and routine diagnostics.
    brief: bool = False

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.found)

    @property
    def is_model(self) -> bool:
        """Only a model has `terms`."""
        return bool(self.found.coefficients)

    @property
    def is_for_prediction(self) -> bool:
        found = self.found
        asked = found.cross_validation or found.selection or found.extension
        at_threshold = found.evaluation and found.evaluation.at_threshold
        return bool(asked or at_threshold or not inference.has_tests(found))

    def lesson(self, text: str) -> str:
        """An explanation that a plan's report would otherwise repeat for every analysis."""
        return "" if self.brief else text
