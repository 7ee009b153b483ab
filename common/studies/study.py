"""A study: what the analyst asks of the sites."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from fedlogit.common.base.limits import MAX_REPLICATES
from fedlogit.common.base.schema import Record, added
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.conditions import MAX_CONDITIONS, parse_condition
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.formula import HasFormula, parse, parse_factor
from fedlogit.common.formulas.survival import SITE
from fedlogit.common.formulas.tokens import spell, split_list
from fedlogit.common.models.families import FamilyName
from fedlogit.common.stats.penalties import PenaltyName
from fedlogit.common.stats.time_grid import MAX_TIMES, tidy
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.studies.signature import Signature

_FOLDS = 5
_MOST_SUBGROUPS, _MOST_CONTRASTS = 30, 100


def _grouping(text: str) -> Factor:
    """A column's name needs no back-quotes here."""
    return parse_factor(text if "(" in text or "`" in text else spell(text))


class Selection(Record):
    """Forward selection among the formula's terms."""

    folds: Literal["rows", "sites"] = "rows"
    fold_count: int = Field(_FOLDS, ge=2, le=20)
    score: Literal["log_loss", "accuracy"] = "log_loss"
    force: tuple[str, ...] = ()


class Extension(Record):
    """Adding markers to an external model, given as coefficients or as a column of predictions."""

    external: Model | None = None
    risk_column: str | None = None
    #: Default: the formula's variables that the external model lacks.
    markers: tuple[str, ...] = ()
    estimator: Literal["synthetic", "cspml", "cml"] = "synthetic"
    replicates: int | None = Field(None, ge=1, le=MAX_REPLICATES)
    imputations: int = Field(50, ge=2, le=10_000)
    external_n: int | None = Field(None, ge=1)
    residual_sd: float | None = Field(None, gt=0, allow_inf_nan=False)


class Study(HasFormula):
    format: Literal[1] = 1
    name: str = Field(
        "study",
        pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$",
        description="1 to 100 letters (A to Z), digits, `.`, `_` or `-`, with no sign first",
    )
    formula: str
    method: Literal["glore", "explorer"] = "glore"
    family: FamilyName = "binomial"
    variables: dict[str, Variable] = {}
    #: A column of frequency weights.
    weights: str | None = None
    #: Further columns that a row must have a value in to be used.
    complete_cases: tuple[str, ...] = ()
    #: Conditions that a row must meet, each narrowing the one before.
    include: tuple[str, ...] = added((), max_length=MAX_CONDITIONS)
    #: What a report calls a condition, by its text. It is typed beside the condition in `include`.
    condition_labels: dict[str, str] = added({}, max_length=MAX_CONDITIONS)
    start: Literal["warm", "zero"] = "warm"
    firth: bool = False
    penalty: PenaltyName | None = added(None)
    #: glmnet's lambda. Without it, the strength is chosen by cross-validation.
    strength: float | None = added(None, gt=0, le=1e30, allow_inf_nan=False)
    site_effects: Literal["fixed", "random"] | None = added(None)
    #: Sandwich errors, and the column of the clusters that they are by, which implies them.
    robust: bool = added(False)
    cluster: str | None = added(None, min_length=1)
    #: Also fit each predictor alone.
    crude: bool = added(False)
    #: Also fit a Cox model within the periods of follow-up that these times part.
    periods: tuple[Annotated[float, Field(gt=0, le=1e9)], ...] = added((), max_length=10)
    #: How many completed data sets to fit, in place of dropping rows that lack a predictor.
    impute: int | None = added(None, ge=2, le=500)
    #: Columns that help to impute the predictors, and are not in the model.
    auxiliary: tuple[str, ...] = added(())
    prior_variance: float | None = Field(None, gt=0, allow_inf_nan=False)
    #: EXPLORER counts a row 2^(-age / half_life) times, with its age in days from its `date`.
    half_life: float | None = added(None, ge=1, le=1e6, allow_inf_nan=False)
    date: str | None = added(None, min_length=1)
    evaluate: bool = True
    share_predictions: bool = False
    #: A risk at which to give the sensitivity and specificity.
    threshold: float | None = added(None, gt=0, lt=1)
    cross_validate: Literal["rows", "sites"] | None = added(None)
    cv_folds: int | None = added(None, ge=2, le=20)
    seed: int = Field(0, ge=0, lt=2**63)
    #: Default: every site on the roster.
    sites: tuple[str, ...] | None = None
    key_holders: tuple[str, ...] | None = None
    #: EXPLORER's first model waits for every site, so that none is seen joining alone.
    wait_for_all: bool = False
    deadline_hours: float | None = Field(None, gt=0, allow_inf_nan=False)
    #: Go on without a site that refuses before any total is opened.
    skip_refusals: bool = added(False)
    select: Selection | None = None
    extend: Extension | None = None
    #: Evaluate this model on the sites' data instead of fitting one.
    validation: Model | None = None
    #: Summarise the formula's variables instead of fitting it.
    describe: bool = added(False)
    #: Split Table 1 by this column in place of the outcome, or by `site`, and compare the columns.
    by: str | None = added(None, min_length=1)
    p_values: bool = added(False)
    #: Estimate survival curves by the formula's groups, and give them at these times.
    survival: bool = added(False)
    times: tuple[Annotated[float, Field(gt=0, le=1e9)], ...] = added((), max_length=MAX_TIMES)
    #: The column that says which of two arms a patient is in.
    treatment: str | None = added(None, min_length=1)
    #: Estimate the treatment's effect. By default that is by weighting, for the whole population.
    effect: bool = added(False)
    estimator: Literal["weighting", "standardisation", "doubly-robust"] | None = added(None)
    estimand: Literal["ate", "att", "overlap"] | None = added(None)
    #: A larger weight is cut to this.
    truncate: float | None = added(None, gt=1, le=1e6, allow_inf_nan=False)
    #: Variables in each of whose levels the treatment's effect is estimated.
    subgroups: tuple[str, ...] = added((), max_length=_MOST_SUBGROUPS)
    #: Linear combinations of the coefficients to estimate, by their labels.
    contrasts: dict[str, str] = added({}, max_length=_MOST_CONTRASTS)
    #: Differential privacy for all that the study releases. Delta is 1e-6 unless it is given.
    epsilon: float | None = added(None, ge=0.001, le=1e9)
    delta: float | None = added(None, ge=1e-30, le=0.01)
    #: Put there on submission from an analyst's home.
    analyst: Signature | None = added(None)
    #: Put there when it runs as an analysis of a plan.
    plan: PlanMark | None = added(None)

    @model_validator(mode="before")
    @classmethod
    def _labels_apart(cls, given: object) -> object:
        """Takes the label out of each { condition = "...", label = "..." } of `include`."""
        if not (isinstance(given, dict) and isinstance(given.get("include"), list | tuple | dict)):
            return given
        entries = [given["include"]] if isinstance(given["include"], dict) else given["include"]
        labels = {}
        for entry in (each for each in entries if isinstance(each, dict)):
            is_text = all(isinstance(value, str) and value.strip() for value in entry.values())
            if entry.keys() != {"condition", "label"} or not is_text or len(entry["label"]) > 200:
                raise ValueError(
                    'in `include`, write a condition with a label as { condition = "age >= 18", '
                    'label = "Adults" }, with a label of up to 200 characters'
                )
            labels[entry["condition"]] = entry["label"]
        if not labels or not isinstance(known := given.get("condition_labels", {}), dict):
            return given
        conditions = [each["condition"] if isinstance(each, dict) else each for each in entries]
        return given | {"include": conditions, "condition_labels": known | labels}

    @field_validator("include", "auxiliary", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given

    @model_validator(mode="before")
    @classmethod
    def _survival(cls, given: object) -> object:
        """Surv() implies the family, and its fixed site effects are `strata(site)`."""
        if not (isinstance(given, dict) and re.match(r"\s*Surv\s*\(", str(given.get("formula")))):
            return given
        given = {"family": "cox", **given}
        if given.get("site_effects") == "fixed" and not given.get("validation"):
            if not given.get("effect"):  # whose propensity model has them too
                del given["site_effects"]
            if not re.search(r"\bstrata\(site\)", given["formula"]):
                given["formula"] += " + strata(site)"
        return given

    @field_validator("times", "periods", mode="before")
    @classmethod
    def _listed(cls, given: object) -> object:
        if isinstance(given, str):
            return given.split(",")
        return (given,) if isinstance(given, int | float) else given

    @field_validator("times", "periods")
    @classmethod
    def _in_order(cls, times: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(map(tidy, times))))

    @field_validator("contrasts", mode="before")
    @classmethod
    def _own_labels(cls, given: object) -> object:
        texts = [given] if isinstance(given, str) else given
        plain = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
        return {text: text for text in texts} if plain and isinstance(texts, Sequence) else given

    @field_validator("subgroups", mode="before")
    @classmethod
    def _at_commas(cls, given: object) -> object:
        """Not at those within a call, such as cut(age, c(0, 65, Inf))."""
        return split_list(given) if isinstance(given, str) else given

    @model_validator(mode="before")
    @classmethod
    def _with_treatment(cls, given: object) -> object:
        """An effect or a subgroup analysis adds the treatment to a formula that lacks it."""
        if not (isinstance(given, dict) and (given.get("subgroups") or given.get("effect"))):
            return given
        name, text = given.get("treatment"), given.get("formula")
        if not (name and isinstance(name, str) and isinstance(text, str)):
            return given
        with suppress(InputError):  # the study's checks report a faulty formula
            if name not in parse(text).predictors:
                return given | {"formula": f"{text} + {spell(name)}"}
        return given

    @property
    def subgroup_factors(self) -> list[Factor]:
        """A column that is a term of the formula is taken as it is written there."""
        terms = {f.subject: f for f in self.parsed.factors if f.kind in ("column", "C")}
        return [terms.get(factor.subject, factor) for factor in map(_grouping, self.subgroups)]

    @property
    def by_factor(self) -> Factor | None:
        """None for a table by site too, which reads no column."""
        return None if self.by in (None, SITE) else _grouping(str(self.by))

    @property
    def groupings(self) -> list[Factor]:
        """What divides the patients into groups, without being a term of the formula."""
        return [*self.subgroup_factors, *filter(None, [self.by_factor])]

    @property
    def asker(self) -> str | None:
        return self.analyst.name if self.analyst else None

    @property
    def private(self) -> bool:
        return self.epsilon is not None

    @property
    def conditions(self) -> list[Factor]:
        return list(map(parse_condition, self.include))

    @property
    def weighted(self) -> bool:
        return self.weights is not None or self.parsed.outcome.kind == "cbind"

    @property
    def summarises(self) -> bool:
        """It fits nothing: it makes Table 1, or finds the knots for the study that follows."""
        return self.describe or bool(self.parsed.unplaced)

    @property
    def is_online(self) -> bool:
        """It follows EXPLORER's protocol, and not that of tasks and answers."""
        return self.method == "explorer" and not (self.select or self.validation or self.summarises)

    def drops_by_range(self, factor: Factor) -> bool:
        own = (self.variables[name] for name in factor.variables if name in self.variables)
        return any(variable.out_of_range == "missing" for variable in own)

    @property
    def site_model(self) -> Literal["fixed", "random"] | None:
        """From the key, or from (1 | site) in the formula. A given model is only applied."""
        in_formula = self.parsed.site_intercept and not self.validation
        return self.site_effects or ("random" if in_formula else None)

    @property
    def group(self) -> str | None:
        """The column of ids whose groups have a random intercept in the study's fit."""
        return None if self.validation or self.describe else self.parsed.group

    @property
    def random_intercept(self) -> bool:
        return self.group is not None or self.site_model == "random"

    @property
    def ids(self) -> list[str]:
        """The columns that say which rows belong together."""
        return [name for name in (self.cluster, self.group) if name is not None]

    @property
    def sandwich(self) -> bool:
        return self.robust or self.cluster is not None

    @property
    def chooses_strength(self) -> bool:
        return self.penalty is not None and self.strength is None

    @property
    def folds(self) -> Literal["rows", "sites"] | None:
        """Selection, cross-validation and the choice of a strength share one set of folds."""
        if self.select:
            return self.select.folds
        return self.cross_validate or ("rows" if self.chooses_strength else None)

    def count_folds(self, sites: int) -> int:
        if self.folds == "sites":
            return sites
        return self.select.fold_count if self.select else self.cv_folds or _FOLDS
