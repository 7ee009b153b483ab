"""A methods paragraph. Each sentence rests on a key of the result, so it is true of the run."""

from collections.abc import Iterable, Iterator

from fedlogit.common.formulas.formula import parse
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import Evaluation, Measures, StudyResult
from fedlogit.report import (
    cox,
    inference,
    naming,
    penalty,
    subgroups,
    survival,
    table_one,
    thresholds,
    treatment_effect,
)
from fedlogit.report.content import SCORES
from fedlogit.report.numbers import count, counted
from fedlogit.report.terms import Terms
from fedlogit.report.wording import Wording, amount, in_words

_EXTENSIONS = {
    "synthetic": "the synthetic data method (Gu et al. 2019)",
    "cspml": "constrained semiparametric maximum likelihood (Chatterjee et al. 2016)",
    "cml": "constrained maximum likelihood (Cheng et al. 2018)",
}


def of_model(found: StudyResult, terms: Terms, *, performance: bool = True) -> str:
    """`performance` says whether the report shows how well the model predicts."""
    measured = _performance(found) if performance else iter(())
    parts = _rows(found), _model(found, terms), _inference(found, terms), measured
    return " ".join([*(sentence for part in parts for sentence in part), *_closing(found)])


def of_curves(found: StudyResult) -> str:
    return " ".join([*_rows(found), *survival.method_sentences(found), *_closing(found)])


def of_effect(found: StudyResult) -> str:
    treatment, words = treatment_effect.effect_in(found).treatment, Wording(found.variables)
    terms = parse(found.formula).terms
    own = (term for term in terms if all(treatment not in f.variables for f in term.factors))
    names = [" by ".join(map(words.factor, term.factors)) for term in own]
    said = treatment_effect.method_sentences(found, _listed(names or ["no confounder"]))
    return " ".join([*_rows(found), *said, *_closing(found)])


def of_table(found: StudyResult) -> str:
    assert found.description
    sentences = [
        *_setting(found),
        "Numbers are summarised by their mean, standard deviation, median and quartiles, and "
        "categories by counts and percentages, over the records with a value.",
    ]
    if found.description.by_outcome:
        sentences.append("The outcomes are compared by absolute standardised differences.")
    if found.description.by_group:
        sentences.append("The groups are compared by absolute standardised differences.")
    if found.description.p_values:
        sentences.append(table_one.TESTS)
    if found.description.weights:
        sentences.append(
            f"Records were counted by the frequency weights {found.description.weights}."
        )
    if found.description.hidden_below > 1 and not found.privacy:
        sentences.append(
            "To protect patients, quartiles may be approximate, and counts below "
            f"{found.description.hidden_below} are hidden."
        )
    return " ".join([*sentences, *_closing(found)])


def _listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _is_imputed(found: StudyResult) -> bool:
    return bool(found.imputation and found.imputation.missing)


def _setting(found: StudyResult) -> Iterator[str]:
    if found.sites:
        sites = inference.site_count(found)
        pooling = ", without pooling them" * (sites > 1)
        rows = inference.about(found) + counted(found.n, "record")
        if found.total_weight:
            rows = f"{counted(found.total_weight, 'patient')}, given as counts,"
        yield f"We analysed {rows} from {counted(sites, 'site')}{pooling}."
    if found.refused:
        yield f"The study went on without {counted(len(found.refused), 'site')} that refused it."
    if found.include:
        named = [naming.condition(found, each) for each in found.include]
        if found.condition_labels:  # A label, such as "Adults", need not be a clause.
            yield f"The criteria for eligibility were: {'; '.join(named)}."
        else:
            clauses = (f"({each})" if " or " in each and named[1:] else each for each in named)
            yield f"Records were eligible if {_listed(clauses)}."


def _rows(found: StudyResult) -> Iterator[str]:
    yield from _setting(found)
    imputed = found.imputation if _is_imputed(found) else None
    if imputed:
        label = Wording(found.variables).label
        names = _listed(map(label, imputed.missing))
        yield (
            f"Missing values of {names} were taken to be missing at random, and imputed "
            f"{imputed.m} times by a chain of regressions that ends in the model itself. "
            "The fits were pooled by Rubin's rules."
        )
        if imputed.matched:
            yield (
                f"Values of {_listed(map(label, imputed.matched))} were drawn from those observed "
                "at the same site, by predictive mean matching (Little 1988)."
            )
        if imputed.auxiliary:
            kind = "auxiliary variables" if imputed.auxiliary[1:] else "an auxiliary variable"
            yield f"The imputation also used {_listed(map(label, imputed.auxiliary))} as {kind}."
    dropped = found.dropped.rows
    if found.privacy:
        yield "Records with a value that was missing or could not be read were left out."
    elif dropped or (dropped is None and (not found.include or inference.drops_incomplete(found))):
        number = "" if dropped is None else f" (n = {count(dropped)})"
        value = "a missing value" + " that was not imputed" * bool(imputed)
        yield f"Records with {value}{number} were left out."
    if imputed and imputed.complete_cases:
        yield "The model was also fitted to the complete records, for comparison."


def _model(found: StudyResult, terms: Terms) -> Iterator[str]:
    words, formula = Wording(found.variables), terms.design.formula
    kind = f"{get_family(found.family).title} regression"
    article = "an" if kind[0] in "aeiou" else "a"
    names = list(dict.fromkeys(words.label(name) for f in formula.factors for name in f.variables))
    model = f"{kind} of {naming.subject(found)} on {_listed(names or ['no predictor'])}"
    if inference.is_own_evaluation(found):
        yield f"We evaluated a Bayesian {model} on the records that it was fitted to."
    elif found.method == "validation":
        yield f"We validated a given {model}, computing each prediction from its coefficients."
    elif found.extension:
        markers = _listed(map(words.label, found.extension.markers))
        how = _EXTENSIONS[found.method]
        yield f"We fitted {article} {model}, adding {markers} to an external model by {how}."
        if found.extension.replicates and found.extension.imputations:
            yield (
                f"It used {counted(found.extension.replicates, 'synthetic replicate')} and "
                f"{counted(found.extension.imputations, 'imputation')}."
            )
    elif found.posterior:
        yield (
            f"We fitted a Bayesian {model} by expectation propagation (EXPLORER; Wang et al. "
            f"2013). The prior was {found.posterior.prior}."
        )
        if fading := found.posterior.forgetting:
            yield (
                f"Each record's weight was halved for every {fading.half_life:g} days from its "
                f"{words.label(fading.date)} to {fading.as_of}, which left an effective "
                f"{count(round(fading.effective_n))} patients. Any measures of performance count "
                "all records alike."
            )
    else:
        how = "least squares" if get_family(found.family).linear else "maximum likelihood"
        how = "maximum partial likelihood" if formula.by_site else how
        how = "restricted maximum likelihood (REML)" if _is_reml(found) else how
        how = f"penalised {how}" if found.penalty else how
        how = "a likelihood weighted to bound each record's influence" if found.privacy else how
        yield f"We fitted {article} {model} by {how}, from the sites' sums (GLORE; Wu et al. 2012)."
    if inference.has_ended(found):
        yield "This was the last model before the study ended."
    elif not found.converged:
        yield "The fit had not converged."
    if levels := terms.design.family.outcome_words():
        yield f"The levels of the outcome were {levels}."
    if found.firth:
        yield "The likelihood was penalised by Firth's method."
    if shrunk := found.penalty:
        yield from penalty.sentences(shrunk, _folds(shrunk.folds or "", shrunk.fold_count or 0))
    if chosen := found.selection:
        forced = f", always keeping {_listed(chosen.forced)}" if chosen.forced else ""
        yield (
            f"The terms were chosen by forward selection on the held-out {SCORES[chosen.score]} "
            f"({_folds(chosen.folds, chosen.fold_count)}){forced}; intervals do not allow for this."
        )
    yield from _forms(terms, words)
    yield from cox.methods(found)
    yield from subgroups.methods(found)
    yield from _intercepts(found, words)


def _is_reml(found: StudyResult) -> bool:
    random = found.group_effects or (found.site_effects and found.site_effects.kind == "random")
    return bool(random) and get_family(found.family).linear


def _intercepts(found: StudyResult, words: Wording) -> Iterator[str]:
    random = "a normally distributed random intercept"
    if not _is_reml(found):
        random += ", which was integrated out by adaptive Gauss-Hermite quadrature"
    if effects := found.site_effects:
        yield f"Each site had {'its own fixed intercept' if effects.kind == 'fixed' else random}."
    if groups := found.group_effects:
        yield (
            f"Records were grouped by {words.label(groups.column)} within sites "
            f"({counted(groups.groups, 'group')}), and each group had {random}."
        )
    if _is_reml(found):
        yield "Degrees of freedom were by Satterthwaite's method."


def _forms(terms: Terms, words: Wording) -> Iterator[str]:
    formula, others = terms.design.formula, []
    for factor in formula.factors:
        if isinstance(factor.knots, tuple) and factor.knots:
            yield (
                f"A restricted cubic spline was used for {words.factor(factor.inner[0])}, with "
                f"knots at {_listed(map(amount, factor.knots))}."
            )
        elif factor.kind in ("arithmetic", "groups"):
            others.append(
                in_words(factor.name[2:-1], words) if factor.name.startswith("I(") else factor.name
            )
    others += [terms.term_label(term.name) for term in formula.terms if len(term.factors) > 1]
    if others:
        yield f"The terms included {_listed(others)}."
    if formula.offsets:
        yield f"The model had the fixed term {_listed(factor.name for factor in formula.offsets)}."
    if not formula.intercept:
        yield "It had no intercept."


def _inference(found: StudyResult, terms: Terms) -> Iterator[str]:
    if found.cluster and found.clusters:
        column = Wording(found.variables).label(found.cluster)
        yield (
            f"Standard errors are robust to clustering by {column} "
            f"within sites ({counted(found.clusters, 'cluster')})."
        )
    elif found.robust:
        yield "Standard errors are robust (sandwich estimator, HC0)."
    measure = inference.ratio_name(found) or "difference"
    if found.penalty:
        yield f"Effects are given as shrunken {measure}s, without intervals or tests."
    elif found.method != "validation" and terms.effects:
        student = any(row.df is not None for row in found.coefficients)
        kind = (
            "credible"
            if found.posterior
            else "t-based confidence"
            if student
            else "Wald confidence"
        )
        tests = " and two-sided p-values" * inference.has_tests(found)
        yield f"Effects are given as {measure}s, with 95% {kind} intervals{tests}."
    if found.crude:
        sites = " and the site effects" * bool(found.site_effects)
        sites += " and the random intercept" * bool(found.group_effects)
        yield f"Crude estimates are from each predictor alone{sites}, on the same records."
    if inference.has_tests(found) and any(test.df > 1 for test in found.term_tests):
        curves = ", as was non-linearity" * bool(found.nonlinearity_tests)
        pooled = " (D1)" * _is_imputed(found)
        yield f"Terms with several coefficients were assessed by joint Wald tests{pooled}{curves}."
    if found.heterogeneity:
        yield "Heterogeneity between sites was tested from each site's total residual."


def _folds(kind: str, number: int) -> str:
    if kind == "sites":
        return f"leaving out each of {number} sites in turn"
    return f"{number} folds, cut within every site"


def _measures(auc: float | None, detail: Measures) -> list[str]:
    named = {
        "the area under the ROC curve": auc,
        "the Brier score": detail.brier,
        "the root mean squared error": detail.rmse,
        "the calibration intercept": detail.calibration_intercept,
        "the calibration slope": detail.calibration_slope,
    }
    return [name for name, value in named.items() if value is not None]


def _performance(found: StudyResult) -> Iterator[str]:
    if (
        (detail := found.evaluation)
        and not cox.is_cox(found)
        and (used := _measures(found.auc, detail))
    ):
        used += ["the Hosmer-Lemeshow test"] * bool(found.hosmer_lemeshow)
        used += ["decision curve analysis"] * bool(detail.decision_curve)
        where = "Performance" if inference.is_validation(found) else "Apparent performance"
        where += ", on one completed data set," * _is_imputed(found)
        yield f"{where} was measured by {_listed(used)}."
        if at := detail.at_threshold:
            yield f"Sensitivity and specificity are for a risk of {100 * at.threshold:g}%."
        if not all(point.exact for point in detail.decision_curve):
            yield _by_deciles(detail)
        if detail.shared_predictions:
            yield "For this, the sites exchanged their patients' predicted risks."
    if held_out := found.cross_validation:
        repeated = ", without repeating the selection" * (held_out.selection_repeated is False)
        yield (
            f"The model was cross-validated ({_folds(held_out.folds, held_out.fold_count)})"
            f"{repeated}, and all held-out predictions were assessed together."
        )
        if _is_imputed(found):
            yield (
                "The imputation was repeated without each fold, and held-out records were imputed "
                "without their outcomes."
            )
        if found.site_effects:
            yield "Held-out predictions did not use the sites' own intercepts."
    if found.recalibrated:
        yield "The model was then recalibrated by regressing the outcome on its linear predictor."


def _by_deciles(detail: Evaluation) -> str:
    said = (
        "Sensitivity, specificity and net benefit were approximated by treating whole deciles of "
        "risk, those whose mean reached the threshold"
    )
    if any(point.exact for point in detail.decision_curve):
        said += ", where that lay too near a decile's edge"
    if (at := detail.at_threshold) and not at.exact:
        figures = (
            f"{measure.replace('_', ' ')} {thresholds.shown(detail, at, measure)}"
            for measure in thresholds.Bounds._fields
        )
        said += f"; with bounds on the exact figures, this gave {_listed(figures)}"
    return f"{said}."


def _closing(found: StudyResult) -> Iterator[str]:
    if found.privacy:
        yield (
            f"The analysis was differentially private ({inference.guarantee(found)}): values were "
            "held to their declared ranges, and the sites added Gaussian noise to every sum."
            + " Standard errors and intervals include that noise."
            * (not found.description)
        )
    yield f"The analysis used {' '.join(filter(None, ('fedlogit', found.fedlogit_version)))}."
