"""A site's policy: what it will take part in."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold
from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.errors import PolicyError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.common.studies.features import later_analyses
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.worker.reading.tables.settings import Code

Method = Literal["glore", "explorer", "select", "extend", "validate"]

CAP_SETTINGS = """\
max_unattended = 100     # studies in a period that nobody approves; refused ones count
period_days = 30
"""
_LIMITS = """\
min_rows = 10            # usable rows at this site
min_sites = 2            # sites in any sum
min_cell = 3             # pooled rows in each outcome class, level and side of a 0/1 column
min_rows_per_term = 3    # pooled rows for each coefficient
min_group = 5            # pooled rows in each group of a calibration or ROC table
min_new_rows = 10        # EXPLORER holds changes back until there are this many
max_levels = 40          # levels of one variable
max_rounds = 300         # exchanges in one synchronous study

allowed_methods = ["glore", "explorer", "select", "extend", "validate"]
# allowed_columns = ["age", "sex", "outcome"]    # default: any column
# allowed_analysts = ["biostats"]                # default: any on the pinned roster
# offer.age = []                                 # tell analysts of a variable,
# offer.sex = ["female", "male"]                 # and of its levels
# count_columns = ["n"]    # in an aggregated table, the patients that a row stands for
# not_record_numbers = ["cost"]    # measurements that only look like record numbers
"""
_SETTINGS = f"""\
{_LIMITS}
require_approval = false           # true: each study waits for `fedlogit approve`
allow_shared_predictions = false   # true: each patient's predicted risk may leave the site
allow_site_folds = false           # true: selection may leave out one site, which shows its sums

# Differential privacy, over all studies; beyond the budget, each waits. Unless you set it, it is
# 4, or 0 if you have raised min_rows, min_cell, min_rows_per_term or min_group.
# epsilon_budget = 4
delta_budget = 1e-6
require_privacy = false   # true: only studies with an epsilon
"""
_HEADING = "# What this site takes part in. Every value shown is the default."
DEFAULT_POLICY_FILE = f"{_HEADING}\nformat = 2\n\n{_SETTINGS}\n{CAP_SETTINGS}"
#: A trial protects nothing from its maker, and scripts rely on its studies never waiting.
TRIAL_POLICY_FILE = f"{_HEADING}\nformat = 1\n\n{_SETTINGS}"

OWN_FIGURES_SETTING = """\
allow_own_figures = true   # false: refuse analyses that show this site's own totals, unasked
"""
FORMAT_3_POLICY_FILE = f"""\
{_HEADING}
# The site answers only the plans and studies that a named person here has approved.
format = 3

{_LIMITS}
allow_shared_predictions = false   # true: each patient's predicted risk may leave the site
{OWN_FIGURES_SETTING}
# Differential privacy, over all studies. Within the budget, a private study needs no person.
epsilon_budget = 0
delta_budget = 1e-6
require_privacy = false   # true: only studies with an epsilon
"""


class Policy(Rules):
    #: A file without one is of format 1.
    format: Literal[1, 2, 3] = 1
    min_rows: int = Field(10, ge=0)
    min_new_rows: int = Field(10, ge=1)
    max_levels: int = Field(40, ge=2)
    max_rounds: int = Field(300, ge=1)
    allowed_methods: tuple[Method, ...] = ("glore", "explorer", "select", "extend", "validate")
    allowed_columns: tuple[str, ...] | None = None
    #: "coordinator" stands for the studies that no analyst has signed.
    allowed_analysts: tuple[str, ...] | None = None
    #: What analysts are told: variables, each with its levels if it has any.
    offer: dict[str, tuple[Code, ...]] = {}
    #: Columns that say how many patients a row of an aggregated table stands for.
    count_columns: tuple[str, ...] = ()
    #: Columns that are measurements, however much they look like record numbers.
    not_record_numbers: tuple[str, ...] = ()
    require_approval: bool = False
    allow_shared_predictions: bool = False
    allow_site_folds: bool = False
    #: Under format 3, whether an approver may consent to analyses that show the site's own totals.
    allow_own_figures: bool = True
    epsilon_budget: float = Field(4, ge=0, le=1e12)
    delta_budget: float = Field(1e-6, ge=1e-30, le=0.01)
    require_privacy: bool = False
    max_unattended: int = Field(100, ge=0)
    period_days: float = Field(30, gt=0, allow_inf_nan=False)

    @model_validator(mode="after")
    def _of_its_format(self) -> Self:
        newer = self.model_fields_set & {"max_unattended", "period_days"}
        if newer and not self.guards:
            raise ValueError(f"`{min(newer)}` needs `format = 2`; run `fedlogit policy upgrade`")
        if "allow_own_figures" in self.model_fields_set and self.format < 3:
            raise ValueError(
                "`allow_own_figures` needs `format = 3`; run `fedlogit policy upgrade HOME "
                "--format 3`"
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _keeps_its_meaning(cls, given: Any) -> Any:
        """A private study cannot count rows, so a site that is strict on counts must opt in."""
        if isinstance(given, dict) and given.get("format") == 3:
            # Every site must opt in, and leaving one site out is a matter of its own figures.
            return {"epsilon_budget": 0, "allow_site_folds": True} | given
        if isinstance(given, dict) and "epsilon_budget" not in given:
            for rule in "min_rows", "min_cell", "min_rows_per_term", "min_group":
                own = given.get(rule)
                if isinstance(own, int | float) and own > cls.model_fields[rule].default:
                    return given | {"epsilon_budget": 0}
        return given

    @property
    def guards(self) -> bool:
        """Whether it protects patients from an analyst who aims at them, by rule or by approval."""
        return self.format >= 2

    @property
    def least_imputed(self) -> int:
        """The fewest rows by which two completed data sets may be seen to differ.

        Under format 3 an approved analysis is exact, so no row is dropped or blurred for this.
        """
        return 0 if self.format == 3 else self.min_cell

    def waits_for_approval(self, study: Study) -> bool:
        """Whether the study needs a person, even if there is no concern about it."""
        return self.require_approval or (self.format == 3 and not study.private)

    @property
    def rules(self) -> Rules:
        return Rules(**{name: getattr(self, name) for name in Rules.model_fields})

    def check_study(self, study: Study, needs: Sequence[Need]) -> None:
        """The rules that need no data."""
        asker, served = study.asker or COORDINATOR, self.allowed_analysts
        if served is not None and asker.lower() not in map(fold, served):
            raise PolicyError("allowed_analysts", f"the site does not serve {asker}")
        if self.format == 2 and (later := later_analyses(study)):
            raise PolicyError(
                "format",
                f"a policy of format 2 does not cover {' or '.join(later)}; the site can allow it "
                "with `fedlogit policy upgrade HOME --format 3`",
            )
        if self.require_privacy and not study.private:
            raise PolicyError("require_privacy", "the site serves only studies with an epsilon")
        for method in methods(study):
            if method not in self.allowed_methods:
                raise PolicyError("allowed_methods", f"{method} is not allowed")
        allowed = {name.strip().casefold() for name in self.allowed_columns or ()}
        for need in needs:
            if self.allowed_columns is not None and need.name.strip().casefold() not in allowed:
                raise PolicyError("allowed_columns", f"`{need.name}` is not allowed")
            if len(need.variable.levels or ()) > self.max_levels:
                raise PolicyError(
                    "max_levels", f"`{need.name}` has more than {self.max_levels} levels"
                )
        if study.share_predictions and not self.allow_shared_predictions:
            raise PolicyError("allow_shared_predictions", "predictions may not leave the site")
        if study.folds == "sites" and not self.allow_site_folds:
            raise PolicyError("allow_site_folds", "leaving out one site would show its own sums")

    def counts_patients(self, study: Study) -> bool:
        """Any column can be named as weights, so only the site can say that they are patients."""
        outcome, declared = study.parsed.outcome, set(map(fold, self.count_columns))
        if study.is_online or study.summarises or not study.weighted:
            return False
        if study.weights:
            return fold(study.weights) in declared
        events, others = (factor.steps for factor in outcome.inner)
        # Either two counts, or the events and the total less those. No count is used twice.
        apart = len(others) == 1 or others[1:] == (*events, np.subtract)
        names = set(map(fold, outcome.variables))
        return len(events) == 1 and apart and len(names) == 2 and names <= declared

    def patients(self, study: Study, weights: Floats | None, rows: int) -> int:
        """What `min_rows` is held against."""
        return int(weights.sum()) if weights is not None and self.counts_patients(study) else rows

    def check_rows(self, count: int) -> None:
        if count < self.min_rows:
            raise PolicyError("min_rows", f"the site has fewer than {self.min_rows} usable rows")

    def check_joining(self, count: int) -> None:
        if count < self.min_new_rows:
            reason = f"the site has fewer than {self.min_new_rows} rows, too few to join late"
            raise PolicyError("min_new_rows", reason)

    def check_round(self, number: int) -> None:
        if number > self.max_rounds:
            raise PolicyError("max_rounds", f"the study has used its {self.max_rounds} exchanges")


def methods(study: Study) -> list[Method]:
    if study.validation:
        return ["validate"]
    if study.extend:
        return ["extend"]
    return [study.method, "select"] if study.select else [study.method]


#: For a caller who owns all the data. Groups keep their size, so that figures match a federation's.
UNRESTRICTED = Policy(
    min_sites=1,
    min_cell=0,
    min_rows_per_term=0,
    min_rows=0,
    min_new_rows=1,
    max_levels=MAX_LEVELS,
    max_rounds=10**6,
    allow_shared_predictions=True,
    allow_site_folds=True,
    epsilon_budget=1e12,
)
