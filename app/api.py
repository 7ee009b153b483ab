"""Fitting on one machine from Python. Each site's data stay with its own worker."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, Unpack

from fedlogit.common.base.spelling import hint
from fedlogit.common.base.typed_files import M, PathLike, load_toml, validated
from fedlogit.common.errors import InputError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.intake.loading import adopt_model, load_model, load_study
from fedlogit.common.models.families import FamilyName
from fedlogit.common.plans.loading import dropped_conditions, load_plan
from fedlogit.common.studies.doubts import doubts_without_data
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.address import Broker
from fedlogit.coordinator.analyses.privacy.planning import Plan, PlanRequest
from fedlogit.local.federation import LocalFederation
from fedlogit.local.plans import rehearse, run_plan
from fedlogit.local.risk_function import RISK_COLUMN, RiskFunction, with_predictions
from fedlogit.local.sites import named_sites, open_sites, reading_warnings
from fedlogit.results.plan_result import PlanResult
from fedlogit.results.result import Result
from fedlogit.results.survival_curves import SurvivalCurves
from fedlogit.results.table_one import TableOne
from fedlogit.results.treatment_effect import TreatmentEffect
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from fedlogit.worker.reading.dictionary.inference import infer_variables
from fedlogit.worker.reading.tables.settings import DataSettings

#: A saved or typed model: its file, its JSON object, or a Result.
ModelLike = PathLike | Mapping[str, Any] | Result
Table = PathLike | Mapping[str, Any]

#: These speak of a running federation. Here every file is a site, and none is ever away.
FEDERATION_KEYS = "sites", "key_holders", "deadline_hours", "wait_for_all", "skip_refusals"
#: These say how a model is fitted or judged. Table 1 passes over them in a model's study file.
_OF_THE_FIT = (
    "effect", "estimator", "estimand", "truncate",
    "impute", "firth", "robust", "crude", "site_effects", "threshold", "cross_validate",
    "periods", "cv_folds", "share_predictions", "auxiliary", "subgroups",
    "contrasts", "penalty", "strength", "half_life", "date",
)  # fmt: skip


class StudyOptions(TypedDict, total=False):
    """Each is a key of a study file, and overrides it. None leaves it as it is."""

    method: Literal["glore", "explorer"] | None
    family: FamilyName | None
    variables: Mapping[str, Mapping[str, Any]] | None
    weights: str | None
    include: Sequence[str | dict[str, str]] | None
    start: Literal["warm", "zero"] | None
    firth: bool | None
    penalty: Literal["lasso", "ridge"] | None
    strength: float | None
    site_effects: Literal["fixed", "random"] | None
    robust: bool | None
    cluster: str | None
    crude: bool | None
    treatment: str | None
    subgroups: Sequence[str] | None
    contrasts: Mapping[str, str] | Sequence[str] | None
    by: str | None
    p_values: bool | None
    periods: Sequence[float] | float | str | None
    impute: int | None
    auxiliary: Sequence[str] | None
    prior_variance: float | None
    half_life: float | None
    date: str | None
    evaluate: bool | None
    share_predictions: bool | None
    threshold: float | None
    cross_validate: Literal["rows", "sites"] | None
    cv_folds: int | None
    seed: int | None
    epsilon: float | None
    delta: float | None


class Options(StudyOptions, total=False):
    study: PathLike | None
    site_column: str | None
    broker: str | None
    policy: Table | None
    data_settings: Table | None
    progress: Callable[[str], None] | None


class RemoteRunner(ABC):
    """In place of the sites' data: a running federation."""

    @abstractmethod
    def run(self, study: Study, options: Options) -> StudyResult: ...


def fit(formula: str | None = None, sites: object = (), **options: Unpack[Options]) -> Result:
    """Fit one model to all sites' rows.

    `sites` maps each site's name to a path or a pandas or polars frame. It may also be a list of
    them, or a single one, which `site_column` splits. docs/python.md lists the options.
    """
    return _run(_study(formula, sites, options), sites, options)


def select(
    formula: str | None = None,
    sites: object = (),
    *,
    folds: Literal["rows", "sites"] | None = None,
    fold_count: int | None = None,
    score: Literal["log_loss", "accuracy"] | None = None,
    force: Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Choose among the formula's terms by forward selection, and fit the chosen model."""
    forced = [force] if isinstance(force, str) else force
    job = {"folds": folds, "fold_count": fold_count, "score": score, "force": forced}
    return _run(_study(formula, sites, options, select=job), sites, options)


def extend(
    formula: str | None = None,
    sites: object = (),
    *,
    external: ModelLike | RiskFunction | None = None,
    risk_column: str | None = None,
    markers: Sequence[str] | None = None,
    estimator: Literal["synthetic", "cspml", "cml"] | None = None,
    replicates: int | None = None,
    imputations: int | None = None,
    external_n: int | None = None,
    residual_sd: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Add markers to an external model by the synthetic data method (Gu et al. 2019).

    `external` may be a function from a frame of a site's rows to their predicted risks.
    """
    function = None
    if callable(external):
        if risk_column is not None:
            raise InputError("give the external function or a column of predictions, not both")
        function, external, risk_column = external, None, RISK_COLUMN
    job = {
        "external": None if external is None else _model(external),
        "risk_column": risk_column,
        "markers": [markers] if isinstance(markers, str) else markers,
        "estimator": estimator,
        "replicates": replicates,
        "imputations": imputations,
        "external_n": external_n,
        "residual_sd": residual_sd,
    }
    return _run(_study(formula, sites, options, extend=job), sites, options, function)


def validate(
    model: ModelLike, sites: object = (), *, time: float | None = None, **options: Unpack[Options]
) -> Result:
    """Evaluate a saved or published model on the sites' rows, without fitting it again.

    For a Cox model, `time` is that by which observed and expected events are compared.
    """
    loaded = _model(model)
    options["family"] = options.get("family") or loaded.likely_family
    formula = None if options.get("study") else loaded.formula
    given = dict(_assembled(formula, sites, options, validation=loaded)) | _given({"times": time})
    study = validated(Study, given, "the options")
    check_study(study)
    return _run(study, sites, options)


def describe(
    formula: str | None = None, sites: object = (), **options: Unpack[Options]
) -> TableOne:
    """Table 1: the formula's variables over all included rows, and by outcome or `by`."""
    jobs = dict.fromkeys(("select", "extend", "validation"))  # of a model's study file
    study = _assembled(formula, sites, options)
    unused = (key for key in _OF_THE_FIT if options.get(key) is None)
    defaults = {key: Study.model_fields[key].default for key in unused}
    study = study.model_copy(update={**jobs, **defaults, "describe": True})
    check_study(study)
    return TableOne(_outcome(study, sites, options))


def survival(
    formula: str | None = None,
    sites: object = (),
    *,
    times: Sequence[float] | float | str | None = None,
    **options: Unpack[Options],
) -> SurvivalCurves:
    """Kaplan-Meier curves by the formula's groups, with the estimates at these `times`.

    With `Surv(time, factor(status))`, also the cumulative incidence of each kind of event.
    """
    if not (times is None or isinstance(times, str | int | float)):
        times = list(times)
    given = dict(_assembled(formula, sites, options)) | _given({"survival": True, "times": times})
    study = validated(Study, given, "the options")
    check_study(study)
    return SurvivalCurves(_outcome(study, sites, options))


def effect(
    formula: str | None = None,
    sites: object = (),
    *,
    estimator: Literal["weighting", "standardisation", "doubly-robust"] | None = None,
    estimand: Literal["ate", "att", "overlap"] | None = None,
    truncate: float | None = None,
    times: Sequence[float] | float | str | None = None,
    **options: Unpack[Options],
) -> TreatmentEffect:
    """The effect of `treatment` on the formula's outcome, given its terms as confounders."""
    if not (times is None or isinstance(times, str | int | float)):
        times = list(times)
    own = {"estimator": estimator, "estimand": estimand, "truncate": truncate, "times": times}
    study = _assembled(formula, sites, options, _given({"effect": True, **own}))
    check_study(study)
    return TreatmentEffect(_outcome(study, sites, options))


def run(
    plan: PathLike | Mapping[str, Any],
    sites: object = (),
    *,
    simulate: bool = False,
    site_column: str | None = None,
    broker: str | None = None,
    policy: Table | None = None,
    data_settings: Table | None = None,
    progress: Callable[[str], None] | None = None,
) -> PlanResult:
    """Run every analysis of a plan, given as its file or as a dict with the same keys.

    An analysis that fails does not raise: the result's `errors` says why. With `simulate`, it is
    rehearsed on rows made up from its dictionary.
    """
    loaded = load_plan(plan)
    if simulate and (named_sites(sites) or site_column or data_settings):
        raise InputError("a rehearsal makes up its own rows; give it no data")
    rules = _table(policy, Policy, "the policy") or UNRESTRICTED
    route = None if broker is None else Broker.parse(broker)
    if simulate:
        outcome, notes = rehearse(loaded, rules, route, progress)
        return PlanResult(outcome, (*dropped_conditions(loaded), *notes))
    settings = _table(data_settings, DataSettings, "the data settings")
    private = [study.private for study in loaded.analyses.values()]
    if any(private):
        settings = (settings or DataSettings()).for_privacy()
    sources = open_sites(sites, site_column, settings)
    outcome = run_plan(loaded, sources, rules, route, progress)
    read = [] if any(private) else reading_warnings(sources)  # the readers' warnings quote rows
    return PlanResult(outcome, (*dropped_conditions(loaded), *read))


def plan(
    rows: int,
    event_rate: float,
    coefficients: int,
    *,
    epsilon: float,
    delta: float | None = None,
    sites: int = 2,
) -> Plan:
    """What differential privacy would cost a fit in accuracy. It reads and spends nothing."""
    return validated(PlanRequest, _given(locals()), "the options").plan()


def _model(model: ModelLike) -> Model:
    return load_model(model.to_dict() if isinstance(model, Result) else model)


def _given(values: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in values.items() if value is not None}


def _study(
    formula: str | None, sites: object, options: Options, **jobs: Mapping[str, object] | Model
) -> Study:
    study = _assembled(formula, sites, options, **jobs)
    check_study(study)
    return study


def _assembled(
    formula: str | None,
    sites: object,
    options: Options,
    keys: Mapping[str, object] | None = None,
    /,
    **jobs: Mapping[str, object] | Model,
) -> Study:
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected option {name!r}{hint(name, Options.__annotations__)}")
    path = options.get("study")
    if (formula is None) == (path is None):
        raise InputError("give either a formula (--formula) or a study file (--study)")
    fields: dict[str, Any] = {"formula": formula} if path is None else dict(load_study(path))
    if not isinstance(sites, RemoteRunner):
        fields = {k: v for k, v in fields.items() if k not in (*FEDERATION_KEYS, "analyst")}
    overrides = _given({k: v for k, v in options.items() if k in StudyOptions.__annotations__})
    if isinstance(variables := options.get("variables"), Mapping):
        overrides["variables"] = {**fields.get("variables", {}), **variables}
    if (own := fields.get("include")) and (more := options.get("include")):
        # Replacing the file's conditions would let in patients who are not eligible.
        both = [*own, *([more] if isinstance(more, str | dict) else more)]
        overrides["include"] = tuple(each for i, each in enumerate(both) if each not in both[:i])
    for name, job in jobs.items():
        overrides[name] = (
            job if isinstance(job, Model) else dict(fields.get(name) or ()) | _given(job)
        )
    return adopt_model(validated(Study, {**fields, **overrides, **(keys or {})}, "the options"))


def _table(given: Table | None, kind: type[M], what: str) -> M | None:
    if given is None:
        return None
    return validated(kind, given, what) if isinstance(given, Mapping) else load_toml(given, kind)


def _own_data(study: Study) -> Policy:
    """A weighted row may stand for thousands, so groups of several rows would blur the AUC."""
    return UNRESTRICTED.model_copy(update={"min_group": 1}) if study.weighted else UNRESTRICTED


def _run(
    study: Study, sites: object, options: Options, function: RiskFunction | None = None
) -> Result:
    if study.describe:
        raise InputError("the study has `describe = true`, so run it with `describe`")
    if study.survival:
        raise InputError("the study has `survival = true`, so run it with `survival`")
    if study.effect:
        raise InputError("the study has `effect = true`, so run it with `effect`")
    return Result(_outcome(study, sites, options, function))


def _outcome(
    study: Study, sites: object, options: Options, function: RiskFunction | None = None
) -> StudyResult:
    if isinstance(sites, RemoteRunner):
        return sites.run(study, options)
    policy = _table(options.get("policy"), Policy, "the policy") or _own_data(study)
    settings = _table(options.get("data_settings"), DataSettings, "the data settings")
    url = options.get("broker")
    broker = None if url is None else Broker.parse(url)
    if study.private:
        settings = (settings or DataSettings()).for_privacy()
    sources = open_sites(sites, options.get("site_column"), settings)
    # The function's column is in no site's data.
    read = study.model_copy(update={"extend": None}) if function else study
    variables, warnings = (study.variables, []) if study.private else infer_variables(sources, read)
    given = [data for _, data in named_sites(sites)]
    served = with_predictions(sources, given, function) if function else sources
    progress = options.get("progress")
    with LocalFederation(served, policy=policy, broker=broker, progress=progress) as federation:
        result = federation.run(study.model_copy(update={"variables": variables}))
    if study.private:  # the readers' warnings quote rows
        return result
    guesses = doubts_without_data(study)
    others = (warning for warning in result.warnings if warning not in guesses)
    warnings = [*reading_warnings(sources), *warnings, *others]
    return result.model_copy(update={"warnings": warnings})
