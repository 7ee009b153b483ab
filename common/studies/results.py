"""The result of a study. Dumped as JSON, this is what `--json` and `--save` write."""

from typing import Literal

from fedlogit.common.base.schema import Record, added
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.models.base import ChiSquared, Parameter
from fedlogit.common.models.families import FamilyName
from fedlogit.common.studies.description import Description
from fedlogit.common.studies.effects import Balance, Characteristic, Effect
from fedlogit.common.studies.follow_up import Curves
from fedlogit.common.studies.hazards import BaselineHazard, ObservedAndExpected
from fedlogit.common.studies.penalised import PenaltySummary
from fedlogit.common.studies.subgroups import Subgroup

#: Warnings by which a report knows what kind of result it has. They are not keys, since an analyst
#: on an older version refuses a result with a key that it does not know.
OWN_ROWS = "The model was fitted to these records, which flatters it. This is no validation."
ENDED_AT_SITE = "This is the model of a study that has ended"
ENDED = (
    ENDED_AT_SITE,
    "This is the last model of a study that was cancelled",
    "This is the latest model of a study that is failed",
)


class Coefficient(Record):
    """For EXPLORER: the posterior mean, its SD and a credible interval.

    Only a typed model under validation lacks the standard error and what follows from it. An odds
    ratio is None for a Gaussian outcome, or where it would overflow.
    """

    term: str
    estimate: float
    std_error: float | None = None
    statistic: float | None = None
    p_value: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None
    #: Degrees of freedom where the statistic is a t.
    df: float | None = None
    odds_ratio: float | None = None
    odds_ratio_low: float | None = None
    odds_ratio_high: float | None = None
    #: Of a Poisson model, whose `measure` says what they are ratios of.
    ratio: float | None = added(None)
    ratio_low: float | None = added(None)
    ratio_high: float | None = added(None)
    #: Of a Cox model.
    hazard_ratio: float | None = added(None)
    hazard_ratio_low: float | None = added(None)
    hazard_ratio_high: float | None = added(None)
    #: In a multinomial model, the level whose log odds it belongs to.
    outcome: str | None = added(None)

    @property
    def label(self) -> str:
        """Unique within a model."""
        return Parameter(self.term, self.outcome).label


class Period(Record):
    """A Cox model's fit to the follow-up after `start`, up to and including `stop`."""

    start: float
    stop: float | None
    coefficients: list[Coefficient]


class FlowStep(Record):
    step: str
    #: The rows that remain. None if that could single out a few.
    n: int | None


class TermTest(Record):
    """Wald's chi-squared, that all of a term's coefficients are zero."""

    term: str
    statistic: float
    df: int
    p_value: float


class Spread(Record):
    """Of a numeric term, rounded. It tells a report where to draw a curve."""

    mean: float
    sd: float
    #: Whether it holds only zeros and ones.
    binary: bool


class SiteEffects(Record):
    kind: Literal["fixed", "random"]
    #: Of random intercepts.
    sd: float | None = None
    #: Those with rows.
    sites: int
    #: In plain words, what the intercept, predictions and the evaluation are for.
    meaning: str


class GroupEffects(Record):
    """A random intercept for groups of rows within the sites."""

    column: str
    groups: int
    #: Of the intercepts, on the scale of the coefficients.
    sd: float
    #: In plain words, what the slopes, predictions and the evaluation are for.
    meaning: str


class Heterogeneity(Record):
    statistic: float
    df: int
    p_value: float


class Dropped(Record):
    """Rows left out for missing values. None stands for a count from 1 to `below` - 1."""

    rows: int | None = 0
    by_variable: dict[str, int | None] = {}
    below: int = 1


class Iteration(Record):
    """The coefficients that a Newton round was evaluated at."""

    round: int
    deviance: float
    #: The length of the next step, in standard errors.
    decrement: float
    estimates: list[float]


class HosmerLemeshow(Record):
    statistic: float
    df: int
    p_value: float


class RocPoint(Record):
    false_positive_rate: float
    true_positive_rate: float


class CalibrationGroup(Record):
    n: int
    predicted: float
    observed: float


class Decision(Record):
    """Treating the patients whose predicted risk is at least the threshold."""

    threshold: float
    net_benefit: float
    #: The net benefit of treating everyone. That of treating nobody is 0.
    treat_all: float
    sensitivity: float
    specificity: float
    #: Otherwise whole deciles are treated: those whose mean risk is at least the threshold.
    exact: bool


class Measures(Record):
    """None where a measure is undefined, or is not one of the model's family."""

    #: The pooled AUC is certain to lie within this distance of the reported one.
    auc_error_bound: float | None = None
    auc_conf_low: float | None = None
    auc_conf_high: float | None = None
    brier: float | None = None
    #: Brier over that of the event rate (Gu et al. 2019), so lower is better.
    scaled_brier: float | None = None
    #: 1 minus that, which is the usual scaled Brier score.
    brier_skill: float | None = None
    rmse: float | None = None
    #: For a count, the share of the deviance that is explained.
    r_squared: float | None = None
    observed_over_expected: float | None = None
    calibration_intercept: float | None = None
    calibration_intercept_conf_low: float | None = None
    calibration_intercept_conf_high: float | None = None
    calibration_slope: float | None = None
    calibration_slope_conf_low: float | None = None
    calibration_slope_conf_high: float | None = None


class Evaluation(Measures):
    roc: list[RocPoint] = []
    calibration: list[CalibrationGroup] = []
    decision_curve: list[Decision] = []
    #: At the study's own threshold.
    at_threshold: Decision | None = None
    shared_predictions: bool = False


class CrossValidation(Measures):
    """Over all held-out predictions together."""

    folds: Literal["rows", "sites"]
    fold_count: int
    #: None where there was no selection.
    selection_repeated: bool | None = None
    auc: float | None = None


class TypedEstimate(Record):
    term: str
    estimate: float


class Recalibrated(Record):
    """A validated model, corrected for the rows that it was validated on. It is a typed model."""

    note: str
    formula: str
    family: FamilyName
    variables: dict[str, Variable]
    coefficients: list[TypedEstimate]


class SelectionStep(Record):
    #: None for the starting model.
    term: str | None
    score: float
    #: False for the last step tried, when it did not improve the score.
    accepted: bool
    candidates: dict[str, float] = {}


class SelectionPath(Record):
    folds: Literal["rows", "sites"]
    fold_count: int
    score: Literal["log_loss", "accuracy"]
    forced: list[str]
    path: list[SelectionStep]


class Version(Record):
    version: int
    #: ISO 8601, in UTC.
    time: str
    n: int
    estimates: list[float]
    std_errors: list[float]


class Freshness(Record):
    site: str
    state: Literal[
        "current",
        "updating",
        "away",
        "not joined",
        "refused",
        "withdrawing",
        "withdrawn",
        "revoked",
    ]
    #: When an upload of the site last entered the model, and when it was last heard from.
    updated: str | None
    last_seen: str | None


class CalibrationPeriod(Record):
    """New patients, and the events that the model from before they came expected of them."""

    #: When the first and the last of them entered the model.
    start: str
    end: str
    n: int
    observed: int
    expected: float
    observed_over_expected: float | None
    conf_low: float | None
    conf_high: float | None
    #: The calibration slope, with site effects or a half-life. It is 1 if the model is right.
    slope: float | None = added(None)
    slope_std_error: float | None = added(None)


class Forgetting(Record):
    half_life: float
    #: The column of dates, and the day that the rows' ages are counted to.
    date: str
    as_of: str
    #: The sum of the rows' weights on that day. The intervals are those of so many patients.
    effective_n: float


class Posterior(Record):
    version: int
    settled: bool
    prior: str
    sites: list[Freshness]
    history: list[Version]
    calibration: list[CalibrationPeriod] = []
    #: Since when the calibration has been seen to drift, if it has.
    drift_since: str | None = None
    slope_drift_since: str | None = added(None)
    forgetting: Forgetting | None = added(None)


class AtSite(Record):
    """Of a live model as one site holds it."""

    site: str
    #: When this version came, and how long before the result was read.
    received: str
    age_days: float
    #: With a half-life: the day that the rows' ages are counted to.
    as_of: str | None = None
    #: All the versions that the site holds.
    versions: list[int]


class ExtensionSummary(Record):
    markers: list[str]
    replicates: int | None
    imputations: int | None
    seed: int
    #: The fit to the real rows alone.
    direct: list[Coefficient]
    direct_covariance: list[list[float]] = added([])
    direct_firth: bool
    #: For each term, 1 - extended SE / direct SE.
    gain: dict[str, float]
    external_calibration_intercept: float | None
    external_calibration_slope: float | None


class ImputationSummary(Record):
    m: int
    seed: int
    cycles: int = 0
    #: The values imputed, by variable. None if that could single out a few.
    missing: dict[str, int | None]
    #: For each coefficient, the fraction of missing information.
    fmi: dict[str, float] = {}
    r_hat: float | None = None
    #: How far the estimates moved in the last cycles, in standard errors.
    drift: float | None = None
    converged: bool = True
    #: The fit to the complete rows. If there is none, the note says why.
    complete_cases: list[Coefficient] = []
    complete_covariance: list[list[float]] = []
    complete_n: int | None = None
    #: The variables that were imputed by predictive mean matching.
    matched: list[str] = added([])
    #: The columns that helped to impute, and are not in the model.
    auxiliary: list[str] = added([])
    note: str = ""


class Privacy(Record):
    """The differential privacy of all that the study released."""

    epsilon: float
    delta: float


class StudyResult(Record):
    format: Literal[1] = 1
    method: Literal[
        "glore", "explorer", "synthetic", "cspml", "cml", "validation", "describe", "survival",
        "effect",
    ]  # fmt: skip
    formula: str
    n: int
    converged: bool
    rounds: int
    coefficients: list[Coefficient]
    covariance: list[list[float]] | None
    auc: float | None = None
    hosmer_lemeshow: HosmerLemeshow | None = None
    warnings: list[str] = []

    fedlogit_version: str | None = None
    study: str = "study"
    family: FamilyName = "binomial"
    variables: dict[str, Variable] = {}
    weights: str | None = None
    total_weight: float | None = None
    #: The outcome's value that was modelled, and how often it occurs.
    event: str | None = None
    events: int | None = None
    sites: list[str] = []
    #: How many of them gave rows. None where that was not counted.
    sites_with_rows: int | None = None
    #: Each site that the study went on without, and why it refused.
    refused: dict[str, str] = {}
    dropped: Dropped = Dropped()
    include: list[str] = []
    condition_labels: dict[str, str] = added({})
    #: From all rows to those used.
    flow: list[FlowStep] = []
    #: All exchanges with the sites, the profile and the evaluation included.
    exchanges: int = 0
    #: In plain words, what left the sites.
    shared: list[str] = []

    firth: bool = False
    #: Of a lasso or ridge fit, which has no errors, intervals or tests.
    penalty: PenaltySummary | None = added(None)
    deviance: float | None = None
    null_deviance: float | None = None
    aic: float | None = None
    df_residual: float | None = None
    residual_sd: float | None = None
    iterations: list[Iteration] = []
    nagelkerke_r2: float | None = None
    #: Of an ordinal model. The joint covariance has the coefficients, and then the thresholds.
    thresholds: list[Coefficient] = added([])
    joint_covariance: list[list[float]] | None = added(None)
    proportional_odds: ChiSquared | None = added(None)
    #: Of a Cox model. The score tests against log time: of each term, and of all together.
    proportional_hazards: list[TermTest] = added([])
    proportional_hazards_global: ChiSquared | None = added(None)
    #: Of a Cox model that is not stratified by site.
    baseline: BaselineHazard | None = added(None)
    periods: list[Period] = added([])
    #: Of a Cox model under validation.
    observed_and_expected: list[ObservedAndExpected] = added([])
    #: Harrell's, among pairs of patients of one site and stratum.
    concordance: float | None = added(None)
    #: Of a negative binomial model, whose variance is mu + mu^2 / theta.
    theta: float | None = added(None)
    theta_std_error: float | None = added(None)
    #: Of a Poisson model.
    measure: Literal["rate ratio", "risk ratio"] | None = None
    robust: bool = False
    #: The column of clusters, and how many there are.
    cluster: str | None = None
    clusters: int | None = None
    term_tests: list[TermTest] = []
    #: For each spline, that its variable's effect is a straight line.
    nonlinearity_tests: list[TermTest] = []
    crude: list[Coefficient] = []
    #: In their order. It is 0 between the coefficients of different fits.
    crude_covariance: list[list[float]] = []
    #: Of a subgroup analysis.
    treatment: str | None = added(None)
    subgroups: list[Subgroup] = added([])
    #: Each has its label as its term.
    contrasts: list[Coefficient] = added([])
    spreads: dict[str, Spread] = {}
    site_effects: SiteEffects | None = None
    group_effects: GroupEffects | None = added(None)
    #: Of a linear model with a random intercept, in place of the deviance.
    reml_criterion: float | None = added(None)
    heterogeneity: Heterogeneity | None = None
    #: For each variable that fails the consistency check, how many sites stand out.
    inconsistent: dict[str, int] = {}

    evaluation: Evaluation | None = None
    cross_validation: CrossValidation | None = None
    recalibrated: Recalibrated | None = None
    #: Columns that have no coefficient, since a combination of levels has no patient.
    aliased: tuple[str, ...] = added(())
    selected: list[str] | None = None
    selection: SelectionPath | None = None
    posterior: Posterior | None = None
    at_site: AtSite | None = added(None)
    extension: ExtensionSummary | None = None
    imputation: ImputationSummary | None = None
    privacy: Privacy | None = None
    #: Of `describe`, which has no model.
    description: Description | None = added(None)
    #: Of `survival`, which has none either.
    curves: Curves | None = added(None)
    #: Of `effect`, which has no coefficients.
    effect: Effect | None = added(None)
    balance: list[Balance] | None = added(None)
    characteristics: list[Characteristic] = added([])
