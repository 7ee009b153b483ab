"""The checks that a study needs no data for."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.base.spelling import fold, listed, nearest, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.extension.options import check_extension
from fedlogit.common.formulas.design import check_arithmetic
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import Formula
from fedlogit.common.intake.cox import cox_rules
from fedlogit.common.intake.curves import curve_rules
from fedlogit.common.intake.effects import effect_rules
from fedlogit.common.models.base import get_family
from fedlogit.common.models.glm import Glm
from fedlogit.common.privacy.studies import check_private
from fedlogit.common.studies.cohort import categorical, check_conditions
from fedlogit.common.studies.description import table_rules
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import subgroup_rules


def check_study(study: Study) -> None:
    """Raises InputError. Levels that will be inferred need not be there yet."""
    formula = study.parsed
    for conflict in _conflicts(study, formula):
        raise InputError(conflict)
    used = [need.name for need in study_needs(study)]
    check_dictionary(study.variables, used)
    check_private(study)
    computed = [*formula.computed, *study.groupings]
    check_arithmetic(computed, study.variables, categorical(study))
    check_conditions(study)
    for name in study.select.force if study.select else ():
        formula.term(name)
    if study.extend:
        check_extension(study)


def formula_columns(formula: Formula) -> list[str]:
    return [*formula.outcome.variables, *formula.predictors, *(f.name for f in formula.strata)]


def check_dictionary(variables: Mapping[str, Variable], used: list[str]) -> None:
    """A mistyped entry would leave its missing-value codes to be fitted as numbers.

    Other unused entries are fine, as a consortium shares one dictionary among its studies.
    """
    undeclared = [name for name in used if name not in variables]
    for name in sorted(variables.keys() - used):
        match = nearest(name, undeclared, cutoff=0.6)
        if match and _is_slip(fold(name), fold(match)):
            raise InputError(
                f"`variables` has {quoted(name)}, which is not used (did you mean {quoted(match)}? "
                f"If they are two columns, give {quoted(match)} an entry too, even an empty one)"
            )


def _is_slip(typed: str, meant: str) -> bool:
    """One letter added, lost, changed or swapped. `x1` and `x2` are two names, not a slip."""
    a, b = (re.sub(r"[\W_]", "", name) for name in (typed, meant))
    if a == b:
        return True
    if re.findall(r"\d+", a) != re.findall(r"\d+", b) or max(len(a), len(b)) < 3:
        return False
    start = next(i for i in range(len(a) + 1) if a[i : i + 1] != b[i : i + 1])
    a, b = a[start:], b[start:]
    # Short names that differ in their first letter are usually siblings, as sbp and dbp are.
    changed = a[1:] == b[1:] and (start > 0 or len(a) > 4)
    return changed or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def _conflicts(study: Study, formula: Formula) -> Iterator[str]:
    explorer, other = study.method == "explorer", not get_family(study.family).binary
    weighted, counted = study.weighted, formula.outcome.kind == "cbind"
    jobs = [
        job
        for job in ("select", "extend", "validation", "describe", "survival")
        if getattr(study, job)
    ]
    rules = [
        *effect_rules(study),
        (explorer and other, "the method explorer needs the binomial family"),
        (study.firth and other, "firth needs the binomial family"),
        (study.firth and explorer, "firth does not go with explorer, whose prior does that job"),
        (study.prior_variance and not explorer, "prior_variance needs the method explorer"),
        (
            explorer and study.deadline_hours and not jobs,
            "deadline_hours does not go with the method explorer, which waits for no site",
        ),
        (study.wait_for_all and not explorer, "wait_for_all needs the method explorer"),
        (study.half_life and not explorer, "half_life needs the method explorer"),
        (study.half_life and not study.date, "half_life needs `date`, the column of dates"),
        (study.date and not study.half_life, "date needs half_life"),
        (study.half_life and jobs, f"half_life does not go with {listed(jobs)}"),
        (len(jobs) > 1, f"a study can have only one of {listed(jobs)}"),
        (study.extend and explorer, "extend does not go with the method explorer"),
        (study.extend and weighted, "extend does not go with weights, or with cbind()"),
        (study.share_predictions and other, "share_predictions needs the binomial family"),
        (
            study.share_predictions and weighted,
            "share_predictions does not go with weights or cbind()",
        ),
        *cox_rules(study),
        *_model_rules(study),
        *_penalty_rules(study),
        *subgroup_rules(study),
        *_performance_rules(study),
        *curve_rules(study),
        (study.select and not formula.terms, "select needs a formula with terms to choose among"),
        (
            not (formula.terms or formula.intercept or study.validation),
            "the formula has no terms and no intercept, so there is nothing to fit",
        ),
        (counted and study.weights, "cbind() does not go with weights, as its counts are those"),
        (study.describe and counted, "describe does not go with cbind()"),
        *table_rules(study),
        (study.validation and formula.unplaced, "validation needs the knots of each rcs()"),
        (study.sites == (), "`sites` is empty; leave it out for every site"),
        (len(study.sites or ()) > MAX_SITES, f"a study can have at most {MAX_SITES} sites"),
    ]
    yield from (message for broken, message in rules if broken)
    for key in ("sites", "key_holders"):
        if twice := [name for name, n in Counter(getattr(study, key) or ()).items() if n > 1]:
            yield f"`{key}` lists {listed(twice)} twice"
    model = study.validation or (study.extend.external if study.extend else None)
    if model and model.family not in (None, study.family):
        yield f"the model's family is {model.family}, but the study's is {study.family}"
    if study.validation and _right_side(study.validation.parsed) != _right_side(formula):
        yield "the study's formula must have the same terms as the model under validation"


def _model_rules(study: Study) -> Iterator[tuple[object, str]]:
    formula, random = study.parsed, study.site_model == "random"
    sites = "site_effects" if study.site_effects else "(1 | site), which sets site_effects,"
    errors = "cluster" if study.cluster else "robust"
    group, family = f"(1 | {study.group})", get_family(study.family)
    plain_fit = {
        "the method explorer": study.method == "explorer",
        "extend": study.extend,
        "validation": study.validation,
    }
    not_live = plain_fit | {"the method explorer": False}
    yield (
        random and study.method == "explorer",
        f"{sites} does not go with the method explorer if they are random; use fixed site effects",
    )
    folds = {"select": study.select, "cross_validate": study.cross_validate}
    sandwich = {"firth": study.firth, "random site_effects": random}
    excluded: list[tuple[object, str, Mapping[str, object]]] = [
        (True, f"the family {study.family}", _refused_by_family(study)),
        (study.site_model, sites, {**not_live, "select": study.select, "firth": study.firth}),
        (study.group, group, {**plain_fit, **folds, **sandwich, errors: study.sandwich}),
        (study.group, group, {f"the family {study.family}": not isinstance(family, Glm)}),
        (study.sandwich, errors, {**plain_fit, **sandwich}),
        (study.sandwich, errors, {"cbind()": formula.outcome.kind == "cbind"}),
        # Folds would cut through the clusters.
        (study.cluster, errors, folds),
        (study.crude, "crude", plain_fit),
        (
            study.contrasts,
            "contrasts",
            {
                "the method explorer; run `fedlogit contrast` on its result": study.is_online,
                "penalty, which gives no covariance": study.penalty,
                **{key: getattr(study, key) for key in ("describe", "survival", "validation")},
            },
        ),
        # A selection's folds would see held-out outcomes through the imputed values.
        (
            study.impute,
            "impute",
            {**plain_fit, "select": study.select, "share_predictions": study.share_predictions},
        ),
        (
            study.impute,
            "impute",
            {"weights or cbind()": study.weighted, "describe": study.describe},
        ),
    ]
    for used, name, others in excluded:
        yield from ((used and on, f"{name} does not go with {it}") for it, on in others.items())
    for used, name in (study.site_model, sites), (study.group, group), (study.crude, "crude"):
        yield used and not formula.intercept, f"{name} needs a formula with an intercept"
    yield study.auxiliary and not study.impute, "auxiliary needs impute"
    taken = [*map(fold, (*formula_columns(formula), *study.ids))]
    for name in study.auxiliary:
        yield (
            fold(name) in taken,
            f"auxiliary cannot have {quoted(name)}: name each column once, and none that is in the "
            "formula or is the cluster",
        )
        taken.append(fold(name))
    yield (
        formula.site_intercept and study.site_effects == "fixed",
        "(1 | site) asks for random site effects, but site_effects is fixed",
    )
    yield (
        study.cluster and fold(study.cluster) in map(fold, formula.outcome.variables),
        "cluster cannot be the outcome's column",
    )
    yield (
        study.group and fold(study.group) in map(fold, formula.outcome.variables),
        f"{group} cannot group the rows by the outcome's column",
    )


def _penalty_rules(study: Study) -> Iterator[tuple[object, str]]:
    yield study.strength and not study.penalty, "strength needs penalty"
    if not study.penalty:
        return
    no_errors = ", as a penalised fit has no standard errors"
    others = {
        "the method explorer, whose prior does that job": study.method == "explorer",
        "firth, which is another penalty": study.firth,
        "select; the lasso chooses terms by itself": study.select,
        "extend": study.extend,
        "validation": study.validation,
        "describe": study.describe,
        "site_effects, or (1 | site)": study.site_model,
        f"(1 | {study.group}), a random intercept": study.group,
        f"cluster{no_errors}": study.cluster,
        f"robust{no_errors}": study.robust,
        f"impute{no_errors} for Rubin's rules": study.impute,
        "crude, whose estimates would not be comparable with shrunken ones": study.crude,
    }
    yield from ((used, f"penalty does not go with {name}") for name, used in others.items())
    yield not study.parsed.terms, "penalty needs a formula with terms to penalise"


def _refused_by_family(study: Study) -> dict[str, object]:
    """Each option that the family refuses, with whether the study uses it."""
    formula = study.parsed
    derived = {
        "site_effects": study.site_model and not study.effect,
        "offset()": formula.offsets,
        "a formula with no intercept": not formula.intercept,
    }
    names = get_family(study.family).refuses
    return {name: derived[name] if name in derived else getattr(study, name) for name in names}


def _performance_rules(study: Study) -> list[tuple[object, str]]:
    held_out, select = study.cross_validate, study.select
    evaluated = study.evaluate or study.share_predictions or study.validation
    return [
        (
            study.threshold and not get_family(study.family).binary,
            "threshold needs the binomial family",
        ),
        (study.threshold and not evaluated, "threshold needs the evaluation"),
        (held_out and study.method == "explorer", "cross_validate does not go with explorer"),
        (held_out and study.extend, "cross_validate does not go with extend"),
        (held_out and study.validation, "cross_validate does not go with validation"),
        (
            held_out and select and select.folds != held_out,
            f"cross_validate uses the selection's folds, so give `folds` as {held_out} too",
        ),
        (
            study.cv_folds and study.folds != "rows",
            "cv_folds needs cross_validate by rows, or a penalty with no strength",
        ),
        (study.cv_folds and select, "cv_folds does not go with select, which has fold_count"),
    ]


def _right_side(formula: Formula) -> object:
    return formula.intercept, {frozenset(t.factors) for t in formula.terms}, set(formula.offsets)
