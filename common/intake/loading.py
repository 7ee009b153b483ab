"""Loading studies and models."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlogit.common.base.spelling import quoted
from fedlogit.common.base.typed_files import Document, PathLike, read_json, read_toml
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.intake.checks import check_dictionary, check_study, formula_columns
from fedlogit.common.studies.model import Estimate, Model, patients_behind
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.study import Study

#: Keys in which the person who types a model may say where it is from.
_REMARKS = {"name", "note", "source"}


def load_model(source: PathLike | Mapping[str, Any] | Model) -> Model:
    if isinstance(source, Model):
        return source
    document = Document(source, "the model") if isinstance(source, Mapping) else read_json(source)
    document.check_format(1)
    model = replace(document, data=_model_keys(document.data)).validate(Model)
    try:
        columns = formula_columns(model.parsed)
        if not _is_saved(document.data):
            check_dictionary(model.variables, columns)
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
    spare = set(data) if saved else (StudyResult.model_fields.keys() | _REMARKS) - {"event"}
    kept = {k: v for k, v in data.items() if k in Model.model_fields or k not in spare}

    def estimate(row: Any) -> Any:
        if not isinstance(row, Mapping):
            return row
        spare = row if saved else Coefficient.model_fields
        return {k: v for k, v in row.items() if k in Estimate.model_fields or k not in spare}

    for key in "coefficients", "thresholds":
        if isinstance(kept.get(key), list | tuple):
            kept[key] = [estimate(row) for row in kept[key]]
    if saved and "n" in kept:
        kept["n"] = patients_behind(data)
    return kept


def load_study(path: PathLike) -> Study:
    document, file = read_toml(path), Path(path)
    document.check_format(1)
    if "analyses" in document.data:
        raise InputError(f"{document.where} is a plan, not one study; use `fedlogit run`")
    named = replace(document, data={"name": _name_from(file.stem), **document.data})
    return study_from(named, file.parent, lambda _: document.where)


def study_from(document: Document, folder: Path, blame: Callable[[InputError], str]) -> Study:
    """Models are looked for in `folder`. `blame` says where a fault of the whole study lies."""
    data = dict(document.data)

    def model(given: Any) -> Any:
        return load_model(folder / given) if isinstance(given, str) else _model_keys(given)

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
        raise InputError(f"{blame(error)}: {error}") from None
    return study


def _name_from(stem: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9._-]+", "-", plain).strip("._-")[:100] or "study"


def adopt_model(study: Study) -> Study:
    """The study, with what its external or validated model says and the study itself does not."""
    model = study.validation or (study.extend.external if study.extend else None)
    if model is None:
        return study
    if study.validation and "family" not in study.model_fields_set:
        study = study.model_copy(update={"family": model.likely_family})
    if study.validation and study.parsed.unplaced:  # the file that the model was fitted by
        study = study.model_copy(update={"formula": model.formula})
    variables = dict(study.variables)
    for name in formula_columns(model.parsed):
        if name not in model.variables:
            continue
        theirs, ours = model.variables[name], study.variables.get(name, Variable())
        entry = theirs.model_dump() if study.validation else {}
        coding = ours if ours.levels or (ours.event and not theirs.levels) else theirs
        entry |= ours.model_dump(exclude_unset=True) | {"levels": coding.levels}
        entry["excluded"] = coding.excluded
        entry["event"] = ours.event or coding.event
        variables[name] = Document(entry, f"with the model's {quoted(name)}").validate(Variable)
    return study.model_copy(update={"variables": variables})
