"""`fit`, `select`, `extend`, `validate` and `demo`: studies on one machine."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from fedlogit.cli.output import Json, Output, Recalibrated, Report, Save, progress_line
from fedlogit.common.models.families import FamilyName


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One for each site.")]
Formula = Annotated[str | None, _option("F", 'Such as "died ~ age + sex".')]
StudyFile = Annotated[Path | None, _option("STUDY.toml", "A formula with its data dictionary.")]
SiteColumn = Annotated[str | None, _option("COL", "Split one file into sites by this column.")]
Method = Annotated[Literal["glore", "explorer"] | None, typer.Option(help="Default: glore.")]
Family = Annotated[FamilyName | None, typer.Option(help="Default: binomial.")]
Weights = Annotated[str | None, _option("COL", "A column of frequency weights.")]
Include = Annotated[
    list[str] | None, _option("CONDITION", 'Such as "age >= 18". Each narrows the one before.')
]
Firth = Annotated[bool | None, typer.Option("--firth", help="Firth's penalised likelihood.")]
Robust = Annotated[bool | None, typer.Option("--robust", help="Sandwich standard errors (HC0).")]
Crude = Annotated[bool | None, typer.Option("--crude", help="Also fit each predictor alone.")]
Prior = Annotated[float | None, _option("V", "EXPLORER's prior is N(0, V) on each coefficient.")]
Evaluate = Annotated[
    bool | None, typer.Option("--evaluate/--no-evaluate", help="AUC and calibration. Default: on.")
]
Share = Annotated[
    bool | None,
    typer.Option("--share-predictions", help="Exact AUC and H-L; predictions leave the sites."),
]
Threshold = Annotated[float | None, _option("RISK", "Sensitivity and specificity at this risk.")]
CrossValidate = Annotated[
    Literal["rows", "sites"] | None,
    typer.Option(help="Performance on held-out rows, or on one site left out at a time."),
]
Seed = Annotated[int | None, _option("N", "Makes random draws repeatable. Default: 0.")]
Epsilon = Annotated[float | None, _option("E", "Differential privacy, such as 1. Needs ranges.")]
Delta = Annotated[float | None, _option("D", "With --epsilon. Default: 1e-6.")]
BrokerUrl = Annotated[str | None, _option("URL", "Run over this RabbitMQ broker.")]
PolicyFile = Annotated[Path | None, _option("FILE", "Apply this site policy at every site.")]
Settings = Annotated[Path | None, _option("FILE", "How the files are laid out and coded (TOML).")]


def _run(function: str, arguments: dict[str, Any]) -> None:
    """A command's other arguments have the names of the Python function's."""
    from fedlogit import api

    output = Output(*(arguments.pop(name) for name in ("json", "save", "report")))
    output = replace(output, recalibrated=arguments.pop("save_recalibrated", None))
    output = replace(output, csv=arguments.pop("csv", None))
    files = arguments.pop("files")
    output.check([*files, *(value for value in arguments.values() if isinstance(value, Path))])
    with progress_line() as progress:
        result = getattr(api, function)(sites=files, progress=progress, **arguments)
    output.show(result)


def fit(
    files: Files,
    formula: Formula = None,
    study: StudyFile = None,
    include: Include = None,
    site_column: SiteColumn = None,
    method: Method = None,
    family: Family = None,
    weights: Weights = None,
    start: Annotated[
        Literal["warm", "zero"] | None, typer.Option(help="Where Newton starts. Default: warm.")
    ] = None,
    firth: Firth = None,
    penalty: Annotated[
        Literal["lasso", "ridge"] | None, typer.Option(help="Shrink the coefficients.")
    ] = None,
    strength: Annotated[
        float | None, _option("L", "The penalty's lambda, as in glmnet. Default: cross-validated.")
    ] = None,
    site_effects: Annotated[
        Literal["fixed", "random"] | None, typer.Option(help="Give each site its own intercept.")
    ] = None,
    robust: Robust = None,
    cluster: Annotated[
        str | None, _option("COL", "Sandwich errors by groups within a site.")
    ] = None,
    crude: Crude = None,
    treatment: Annotated[str | None, _option("COL", "The two arms, for --subgroups.")] = None,
    subgroups: Annotated[
        str | None, _option("A,B", "The treatment's effect in each level of these columns.")
    ] = None,
    periods: Annotated[
        str | None, _option("T,T", "Also give hazard ratios in the periods that these times part.")
    ] = None,
    impute: Annotated[
        int | None, _option("M", "Impute missing predictors M times, such as 20, and pool.")
    ] = None,
    auxiliary: Annotated[
        list[str] | None, _option("COL", "Use it to impute, but not in the model. May be repeated.")
    ] = None,
    prior_variance: Prior = None,
    half_life: Annotated[
        float | None, _option("DAYS", "EXPLORER halves a row's weight in this time. Needs --date.")
    ] = None,
    date: Annotated[str | None, _option("COL", "The dates that --half-life counts from.")] = None,
    evaluate: Evaluate = None,
    share_predictions: Share = None,
    threshold: Threshold = None,
    cross_validate: CrossValidate = None,
    cv_folds: Annotated[int | None, _option("K", "Folds within every site. Default: 5.")] = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    seed: Seed = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Save = None,
    report: Report = None,
) -> None:
    """Fit one model to the rows of all files, each with its own masked worker."""
    _run("fit", dict(locals()))


def select(
    files: Files,
    formula: Formula = None,
    study: StudyFile = None,
    include: Include = None,
    folds: Annotated[
        Literal["rows", "sites"] | None,
        typer.Option(help="Folds within every site (the default), or one for each site."),
    ] = None,
    fold_count: Annotated[int | None, _option("K", "Folds within every site. Default: 5.")] = None,
    score: Annotated[
        Literal["log_loss", "accuracy"] | None, typer.Option(help="Default: log_loss.")
    ] = None,
    force: Annotated[list[str] | None, _option("TERM", "Always keep it. May be repeated.")] = None,
    seed: Seed = None,
    site_column: SiteColumn = None,
    method: Method = None,
    family: Family = None,
    weights: Weights = None,
    firth: Firth = None,
    robust: Robust = None,
    crude: Crude = None,
    prior_variance: Prior = None,
    evaluate: Evaluate = None,
    share_predictions: Share = None,
    threshold: Threshold = None,
    cross_validate: CrossValidate = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Save = None,
    report: Report = None,
) -> None:
    """Choose among the formula's terms by cross-validated forward selection."""
    _run("select", dict(locals()))


def extend(
    files: Files,
    formula: Formula = None,
    study: StudyFile = None,
    include: Include = None,
    external: Annotated[Path | None, _option("MODEL.json", "The published or saved model.")] = None,
    risk_column: Annotated[str | None, _option("COL", "Or a column of its predictions.")] = None,
    markers: Annotated[
        list[str] | None,
        typer.Option("--marker", metavar="COL", help="A new marker. May be repeated."),
    ] = None,
    estimator: Annotated[
        Literal["synthetic", "cspml", "cml"] | None, typer.Option(help="Default: synthetic.")
    ] = None,
    replicates: Annotated[int | None, _option("S", "Synthetic copies of each row.")] = None,
    imputations: Annotated[int | None, _option("M", "Default: 50.")] = None,
    external_n: Annotated[int | None, _option("N", "The size of the external study.")] = None,
    residual_sd: Annotated[float | None, _option("SD", "Of a Gaussian external model.")] = None,
    seed: Seed = None,
    site_column: SiteColumn = None,
    family: Family = None,
    firth: Firth = None,
    evaluate: Evaluate = None,
    share_predictions: Share = None,
    threshold: Threshold = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Save = None,
    report: Report = None,
) -> None:
    """Add new markers to a published risk model."""
    _run("extend", dict(locals()))


def validate(
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", help="Saved, or typed.")],
    files: Files,
    time: Annotated[
        float | None, _option("T", "For a Cox model: observed against expected by this time.")
    ] = None,
    study: StudyFile = None,
    include: Include = None,
    site_column: SiteColumn = None,
    weights: Weights = None,
    share_predictions: Share = None,
    threshold: Threshold = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Save = None,
    save_recalibrated: Recalibrated = None,
    report: Report = None,
) -> None:
    """Evaluate a saved or published model on the rows of all files."""
    _run("validate", dict(locals()))


def describe(
    files: Files,
    formula: Formula = None,
    study: StudyFile = None,
    include: Include = None,
    site_column: SiteColumn = None,
    family: Family = None,
    by: Annotated[
        str | None, _option("COL", "A column for each of its levels, or with `site` for each site.")
    ] = None,
    weights: Weights = None,
    p_values: Annotated[
        bool | None, typer.Option("--p-values", help="Test whether the columns differ.")
    ] = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Annotated[Path | None, _option("TABLE.json", "Save the figures.")] = None,
    report: Annotated[Path | None, _option("TABLE.html", "For a word processor.")] = None,
    csv: Annotated[Path | None, _option("TABLE.csv", "For a spreadsheet.")] = None,
) -> None:
    """Table 1: the formula's variables over all included rows, and by outcome."""
    _run("describe", dict(locals()))


def survival(
    files: Files,
    formula: Annotated[str | None, _option("F", 'Such as "Surv(days, died) ~ arm".')] = None,
    times: Annotated[str | None, _option("T,T", "Give the estimates at these times.")] = None,
    study: StudyFile = None,
    include: Include = None,
    site_column: SiteColumn = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Annotated[Path | None, _option("CURVES.json", "Save the figures.")] = None,
    report: Report = None,
    csv: Annotated[Path | None, _option("CURVES.csv", "The curves, for a spreadsheet.")] = None,
) -> None:
    """Kaplan-Meier curves or cumulative incidence, with medians and the log-rank test."""
    _run("survival", dict(locals()))


def effect(
    files: Files,
    formula: Annotated[str | None, _option("F", 'The outcome and confounders: "y ~ age".')] = None,
    treatment: Annotated[str | None, _option("COL", "The column of the two arms.")] = None,
    family: Family = None,
    estimator: Annotated[
        Literal["weighting", "standardisation", "doubly-robust"] | None,
        typer.Option(help="Default: weighting."),
    ] = None,
    estimand: Annotated[
        Literal["ate", "att", "overlap"] | None,
        typer.Option(help="In everyone (the default), the treated, or where the arms overlap."),
    ] = None,
    truncate: Annotated[float | None, _option("W", "Cut larger weights to this.")] = None,
    times: Annotated[str | None, _option("T,T", "With Surv(): survival at these times.")] = None,
    study: StudyFile = None,
    include: Include = None,
    site_column: SiteColumn = None,
    site_effects: Annotated[
        Literal["fixed", "random"] | None, _option("fixed", "Give each site its own intercepts.")
    ] = None,
    robust: Annotated[bool | None, typer.Option("--robust", hidden=True)] = None,
    cluster: Annotated[str | None, _option("COL", "Errors by groups within a site.")] = None,
    impute: Annotated[
        int | None, _option("M", "Impute missing confounders M times, such as 20, and pool.")
    ] = None,
    auxiliary: Annotated[
        list[str] | None, _option("COL", "Use it to impute, but not in a model. May be repeated.")
    ] = None,
    seed: Seed = None,
    broker: BrokerUrl = None,
    policy: PolicyFile = None,
    data_settings: Settings = None,
    json: Json = False,
    save: Annotated[Path | None, _option("EFFECT.json", "Save the figures.")] = None,
    report: Report = None,
) -> None:
    """A treatment's effect, by propensity weighting, standardisation or both."""
    _run("effect", dict(locals()))


def plan(
    rows: Annotated[int, _option("N", "Usable rows, at all sites together.")],
    event_rate: Annotated[float, _option("RATE", "The part of them with the event, such as 0.1.")],
    coefficients: Annotated[int, _option("P", "Of the model, with the intercept.")],
    epsilon: Annotated[float, _option("E", "The privacy that the fit is to have.")],
    delta: Delta = None,
    sites: Annotated[int, typer.Option(metavar="K", help="Fewer sites mean more noise.")] = 2,
    json: Json = False,
) -> None:
    """What differential privacy would cost a fit in accuracy. It reads and spends nothing."""
    from fedlogit import api

    found = api.plan(rows, event_rate, coefficients, epsilon=epsilon, delta=delta, sites=sites)
    print(found.model_dump_json(indent=2) if json else found)


def demo(
    broker: BrokerUrl = None,
    write: Annotated[Path | None, _option("DIR", "Only write the demo's files there.")] = None,
    tutorial: Annotated[
        Path | None, _option("DIR", "Only write the tutorial's files there.")
    ] = None,
) -> None:
    """Show each method on three hospitals' simulated records."""
    from fedlogit.demo import records, registry, tour

    for folder, files in (write, records), (tutorial, registry):
        if folder:
            print("\n".join(map(str, files.write(folder))))
    if not (write or tutorial):
        tour.run(broker)


def register(app: typer.Typer) -> None:
    for command in demo, describe, fit, select, extend, validate, survival, effect, plan:
        app.command()(command)
