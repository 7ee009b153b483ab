"""Loading studies and models, and the checks that a study needs no data for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlogit.common.design import check_arithmetic, study_needs
from fedlogit.common.dictionary import Variable
from fedlogit.common.errors import InputError
from fedlogit.common.extension import check_extension
from fedlogit.common.formula import Formula, parse
from fedlogit.common.limits import MAX_SITES
from fedlogit.common.model import Estimate, Model, patients_behind
from fedlogit.common.results import Coefficient, Findings
from fedlogit.common.spelling import fold, listed, nearest, quoted
from fedlogit.common.study import Study
from fedlogit.common.typed_files import Document, PathLike, read_json, read_toml

#: Keys in which the person who types a model may say where it is from.
_REMARKS = {"name", "note", "source"}


def load_model(source: PathLike | Mapping[str, Any] | Model) -> Model:
    if isinstance(source, Model):
        return source
    document = Document(source, "the model") if isinstance(source, Mapping) else read_json(source)
    document.check_format(1)
    model = replace(document, data=_model_keys(document.data)).validate(Model)
    try:
        columns = _columns(parse(model.formula))
        if not _is_saved(document.data):
            _check_dictionary(model.variables, columns)
    except InputError as error:
        raise InputError(f"{document.where}: {error}") from None
    return model


def _is_saved(data: Mapping[str, Any]) -> bool:
    """Whether fedlogit wrote it, and not a person."""
    return {"format", "method", "rounds"} <= data.keys()


def _model_keys(data: Any) -> Any:
    """Without the keys of a result that a model does not need. Mistyped keys stay, to be named."""
    if not isinstance(data, Mapping):
        return data
    saved = _is_saved(data)
    # A typed `event` belongs under `variables`. Ignoring it could reverse the outcome.
    spare = set(data) if saved else (Findings.model_fields.keys() | _REMARKS) - {"event"}
    kept = {k: v for k, v in data.items() if k in Model.model_fields or k not in spare}

    def estimate(row: Any) -> Any:
        if not isinstance(row, Mapping):
            return row
        spare = row if saved else Coefficient.model_fields
        return {k: v for k, v in row.items() if k in Estimate.model_fields or k not in spare}

    if isinstance(kept.get("coefficients"), list | tuple):
        kept["coefficients"] = [estimate(row) for row in kept["coefficients"]]
    if saved and "n" in kept:
        kept["n"] = patients_behind(data)
    return kept


def load_study(path: PathLike) -> Study:
    document, file = read_toml(path), Path(path)
    document.check_format(1)
    data = {"name": _name_from(file.stem), **document.data}

    def model(given: Any) -> Any:
        return load_model(file.parent / given) if isinstance(given, str) else _model_keys(given)

    if isinstance(data.get("extend"), dict) and "external" in data["extend"]:
        data["extend"] = data["extend"] | {"external": model(data["extend"]["external"])}
    if "validation" in data:
        found = data["validation"] = model(data["validation"])
        given = dict(found) if isinstance(found, Model | dict) else {}
        data = {key: given[key] for key in ("formula", "family") if given.get(key)} | data
    study = replace(document, data=data).validate(Study)
    try:
        study = adopt_model(study)
        check_study(study)
    except InputError as error:
        raise InputError(f"{document.where}: {error}") from None
    return study


def _name_from(stem: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9._-]+", "-", plain).strip("._-")[:100] or "study"


def adopt_model(study: Study) -> Study:
    """The study, with what its external or validated model says and the study itself does not."""
    model = study.validation or (study.extend.external if study.extend else None)
    if model is None:
        return study
    variables = dict(study.variables)
    for name in _columns(parse(model.formula)):
        if name not in model.variables:
            continue
        theirs, ours = model.variables[name], study.variables.get(name, Variable())
        entry = theirs.model_dump() if study.validation else {}
        coding = ours if ours.levels or (ours.event and not theirs.levels) else theirs
        entry |= ours.model_dump(exclude_unset=True) | {"levels": coding.levels}
        entry["event"] = ours.event or coding.event
        variables[name] = Document(entry, f"with the model's {quoted(name)}").validate(Variable)
    return study.model_copy(update={"variables": variables})


def check_study(study: Study) -> None:
    """Raises InputError. Levels that will be inferred need not be there yet."""
    formula = parse(study.formula)
    for conflict in _conflicts(study, formula):
        raise InputError(conflict)
    used = [need.name for need in study_needs(study)]
    _check_dictionary(study.variables, used)
    check_arithmetic(formula, study.variables)
    for name in study.select.force if study.select else ():
        formula.term(name)
    if study.extend:
        check_extension(study)


def _columns(formula: Formula) -> list[str]:
    return [*formula.outcome.variables, *formula.predictors]


def _check_dictionary(variables: Mapping[str, Variable], used: list[str]) -> None:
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
    explorer, gaussian = study.method == "explorer", study.family == "gaussian"
    weighted = study.weights is not None
    jobs = [job for job in ("select", "extend", "validation") if getattr(study, job)]
    rules = [
        (explorer and gaussian, "the method explorer needs the binomial family"),
        (study.firth and gaussian, "firth needs the binomial family"),
        (study.firth and explorer, "firth does not go with explorer, whose prior does that job"),
        (study.prior_variance and not explorer, "prior_variance needs the method explorer"),
        (
            explorer and study.deadline_hours and not jobs,
            "deadline_hours does not go with the method explorer, which waits for no site",
        ),
        (study.wait_for_all and not explorer, "wait_for_all needs the method explorer"),
        (len(jobs) > 1, f"a study can have only one of {listed(jobs)}"),
        (study.extend and explorer, "extend does not go with the method explorer"),
        (study.extend and weighted, "extend does not go with weights"),
        (study.share_predictions and gaussian, "share_predictions needs the binomial family"),
        (study.share_predictions and weighted, "share_predictions does not go with weights"),
        (study.select and not formula.terms, "select needs a formula with terms to choose among"),
        (
            not (formula.terms or formula.intercept or study.validation),
            "the formula has no terms and no intercept, so there is nothing to fit",
        ),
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
    if study.validation and _right_side(parse(study.validation.formula)) != _right_side(formula):
        yield "the study's formula must have the same terms as the model under validation"


def _right_side(formula: Formula) -> object:
    return formula.intercept, {frozenset(t.factors) for t in formula.terms}, set(formula.offsets)
