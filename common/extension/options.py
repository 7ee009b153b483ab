"""What an `extend` study asks for, and the checks of it that need no data."""

from functools import lru_cache

from fedlogit.common.base.limits import MAX_CML_TERMS, MAX_CSPML_TERMS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, hint, listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import Factor, Formula
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.saved_model import model_design
from fedlogit.common.studies.study import Extension, Study


def job(study: Study) -> Extension:
    assert study.extend is not None
    return study.extend


def markers(study: Study) -> list[str]:
    """The new variables, in the formula's order."""
    extend, predictors = job(study), study.parsed.predictors
    if extend.markers or extend.external is None:
        named = set(map(fold, extend.markers))
        return [name for name in predictors if fold(name) in named]
    known = extend.external.parsed.predictors
    return [name for name in predictors if name not in known]


def marker_factors(study: Study) -> list[Factor]:
    """What is imputed: each marker as the formula uses it, so log(b) and not b."""
    new = set(markers(study))
    return [factor for factor in study.parsed.factors if new & set(factor.variables)]


def external_size(study: Study) -> int | None:
    extend = job(study)
    return extend.external_n or (extend.external.n if extend.external else None) or None


def residual_sd(study: Study) -> float:
    """The external model's, or 0 if it is not given."""
    extend = job(study)
    return extend.residual_sd or (extend.external and extend.external.residual_sd) or 0.0


def external_model(study: Study) -> tuple[Design, Floats] | None:
    """Its design and coefficients, if they are given. The study's levels must be complete."""
    if (model := job(study).external) is None:
        return None
    try:
        light = model.model_copy(update={"family": study.family, "covariance": None})
        return _lined_up(light.model_dump_json(), tuple(study.variables.items()))
    except InputError as error:
        raise InputError(f"the external model: {error}") from None


@lru_cache(maxsize=8)
def _lined_up(model: str, variables: tuple[tuple[str, Variable], ...]) -> tuple[Design, Floats]:
    """Every party needs this several times. As JSON, the model is hashable."""
    return model_design(Model.model_validate_json(model), dict(variables))


def check_extension(study: Study) -> None:
    """Raises InputError. Levels that will be inferred need not be there yet."""
    extend, formula = job(study), study.parsed
    if extend.external is None and extend.risk_column is None:
        raise InputError(
            "extend needs an external model: its coefficients (--external) or a column of its "
            "predictions (--risk-column)"
        )
    if extend.external and extend.risk_column is not None:
        raise InputError("give the external model or a column of its predictions, not both")
    for name in extend.markers:
        if fold(name) not in map(fold, formula.predictors):
            advice = hint(name, formula.predictors)
            raise InputError(f"the marker {quoted(name)} is not among the predictors{advice}")
    if extend.external:
        _check_variables(study, formula, extend.external)
    elif not extend.markers:
        raise InputError(
            "predictions do not show which variables are new, so name each marker (--marker)"
        )
    if get_family(study.family).binary and extend.residual_sd is not None:
        raise InputError("residual_sd needs the gaussian family")
    if extend.estimator == "synthetic":
        _check_synthetic(study)
    elif extend.external is None:
        raise InputError(
            f"{extend.estimator} needs the external model's coefficients, not only its predictions"
        )
    elif extend.replicates is not None:
        raise InputError(f"{extend.estimator} makes no synthetic rows, so it takes no replicates")
    if extend.estimator == "cml" and len(marker_factors(study)) > 1:
        raise InputError("cml takes one marker, in one form; use --estimator synthetic or cspml")
    if extend.estimator != "cspml":
        _check_modelled(study, formula)


def check_coefficients(study: Study, design: Design) -> None:
    """The rest of the checks, once the study's levels are complete."""
    external = external_model(study)
    too_wide = external and len(design.names) + len(external[0].names) > MAX_CSPML_TERMS
    if too_wide and job(study).estimator == "cspml":
        raise InputError(f"cspml takes at most {MAX_CSPML_TERMS} coefficients in the two models")
    if job(study).estimator == "cml" and len(design.names) > MAX_CML_TERMS:
        raise InputError(f"cml takes at most {MAX_CML_TERMS} coefficients")


def _check_variables(study: Study, formula: Formula, model: Model) -> None:
    theirs, new = model.parsed, markers(study)
    if unknown := [name for name in theirs.predictors if name not in formula.predictors]:
        raise InputError(
            f"the external model uses {listed(unknown)}, which the formula lacks"
            f"{hint(unknown[0], formula.predictors)}. The extended model must keep all of the "
            "external model's variables"
        )
    if old := [name for name in new if name in theirs.predictors]:
        raise InputError(f"{listed(old)} is not a new marker: the external model already has it")
    if not new:
        raise InputError(
            "there is no new marker: the external model already has every variable of the formula"
        )
    # Replicated like the others, it would be given no effect in the synthetic rows.
    if rest := [name for name in formula.predictors if name not in (*theirs.predictors, *new)]:
        raise InputError(f"{listed(rest)} is not in the external model, so it must be a marker too")
    if theirs.outcome != formula.outcome and theirs.outcome.variables == formula.outcome.variables:
        raise InputError(
            f"the external model predicts {quoted(theirs.outcome.name)}, but the formula's "
            f"outcome is {quoted(formula.outcome.name)}"
        )


def _check_synthetic(study: Study) -> None:
    if get_family(study.family).linear and not residual_sd(study):
        raise InputError(
            "drawing a Gaussian outcome needs the external model's residual SD: give "
            "--residual-sd, or `residual_sd` in the model or under [extend]"
        )


def _check_modelled(study: Study, formula: Formula) -> None:
    for factor in marker_factors(study):
        if factor.kind == "rcs" or len(factor.labels) > 2:
            raise InputError(
                f"{quoted(factor.name)} makes several columns of a marker, and only one can be "
                "imputed. Use the marker as it is, or --estimator cspml"
            )
    for name in markers(study):
        if any(name in offset.variables for offset in formula.offsets):
            raise InputError(f"the marker {quoted(name)} cannot be in an offset")
        own = [factor for factor in marker_factors(study) if factor.subject == name]
        if any(len(factor.levels(study.variables)) > 2 for factor in own):
            raise InputError(
                f"the marker {quoted(name)} has more than two levels, and only binary and "
                "continuous markers can be imputed. Recode it, or use --estimator cspml"
            )
