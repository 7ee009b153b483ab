"""The result of `describe`, as Python users get it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import Document, PathLike, read_json
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import HasFormula
from fedlogit.common.studies.description import Description, Group, Summary
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import table_one, text
from fedlogit.results.result import Result, read_result
from fedlogit.results.study_output import StudyOutput
from fedlogit.results.survival_curves import SurvivalCurves, read_curves
from fedlogit.results.treatment_effect import TreatmentEffect

if TYPE_CHECKING:
    import polars as pl


_OWN = (
    "n",
    "variables",
    "by_outcome",
    "standardised_differences",
    "hidden_below",
    "by",
    "by_group",
    "weights",
    "p_values",
)
_OF_THE_STUDY = (
    "flow",
    "include",
    "condition_labels",
    "formula",
    "study",
    "sites",
    "refused",
    "exchanges",
    "shared",
    "privacy",
    "warnings",
    "dropped",
    "fedlogit_version",
)


class TableOne(StudyOutput):
    """Every key of its JSON is an attribute. Printing it gives the table."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name == "dictionary":
            return self._result.variables
        if name not in (*_OWN, *_OF_THE_STUDY):
            raise AttributeError(f"a TableOne has no attribute {name!r}", name=name, obj=self)
        return getattr(self._result.description if name in _OWN else self._result, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_OWN, *_OF_THE_STUDY, "dictionary"]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        table = self._result.description
        assert table is not None
        return {
            **_group(table),
            "by_outcome": {name: _group(group) for name, group in table.by_outcome.items()},
            **({"by_group": {k: _group(v) for k, v in table.by_group.items()}} if table.by else {}),
            **table.model_dump(include={*_OWN} - {"n", "variables", "by_outcome", "by_group"}),
            **self._result.model_dump(mode="json", include=set(_OF_THE_STUDY)),
            "dictionary": self._result.model_dump(mode="json", include={"variables"})["variables"],
        }

    def to_frame(self) -> "pl.DataFrame":
        """The table as it is printed, in polars."""
        import polars as pl

        columns = table_one.table_one(self._result).filled
        return pl.DataFrame({column.heading: list(column.cells) for column in columns})

    def summary(self, *, warnings: bool = True) -> str:
        return text.description(self._result, warnings=warnings)

    def _repr_html_(self) -> str:
        from fedlogit.report.page import table_page

        return table_page(self._result, whole=False)


AnyResult = Result | TableOne | SurvivalCurves | TreatmentEffect


def result_or_table(found: StudyResult) -> AnyResult:
    if found.effect:
        return TreatmentEffect(found)
    if found.curves:
        return SurvivalCurves(found)
    return TableOne(found) if found.description else Result(found)


class _SavedTable(Description, HasFormula):
    """What a file must have to be read as a table. The study's keys are checked as a result's."""

    formula: str
    #: Version 0.2.0 did not save it, so its tables have no labels or units.
    dictionary: dict[str, Variable] = {}


def load_result_or_table(path: PathLike) -> AnyResult:
    """Read what `--save` or `--json` wrote, of a model or of Table 1."""
    return result_or_table(read_found(read_json(path)))


def read_found(document: Document) -> StudyResult:
    if isinstance(document.data, dict) and document.data.get("effect"):
        document.check_format(1)
        return document.validate(StudyResult)
    if isinstance(document.data, dict) and "log_rank" in document.data:
        return read_curves(document)
    is_table = isinstance(document.data, dict) and "by_outcome" in document.data
    return _read_table(document) if is_table else read_result(document)


def _read_table(document: Document) -> StudyResult:
    study = {key: value for key, value in document.data.items() if key in _OF_THE_STUDY}
    own = {
        key: value for key, value in document.data.items() if key not in study.keys() - {"formula"}
    }
    saved = replace(document, data=_with_kinds(own)).validate(_SavedTable)
    table = Description(**{name: getattr(saved, name) for name in Description.model_fields})
    kind = "group" if table.by else "outcome"
    for name, group in (table.by_outcome | table.by_group).items():
        if _layout(group) != _layout(table):
            raise InputError(f"{document.where}: the {kind} {name!r} has other variables or levels")
    no_model = {"converged": True, "rounds": 0, "coefficients": [], "covariance": None}
    keys = {"method": "describe", "n": table.n, "variables": saved.dictionary, "description": table}
    return replace(document, data=study | no_model | keys).validate(StudyResult)


def _with_kinds(value: Any) -> Any:
    """A file shows that a variable is numeric only by giving it a mean."""
    if isinstance(value, list):
        return [
            {"numeric": "mean" in each, **each} if isinstance(each, dict) else each
            for each in value
        ]
    if isinstance(value, dict):
        return {k: v if k == "dictionary" else _with_kinds(v) for k, v in value.items()}
    return value


def _layout(group: Group) -> list[tuple[str, list[str]]]:
    return [(each.name, [own.level for own in each.levels]) for each in group.variables]


def _group(group: Group) -> dict[str, Any]:
    return {"n": group.n, "variables": list(map(_variable, group.variables))}


def _variable(summary: Summary) -> dict[str, Any]:
    """Only the keys that suit its kind, so that null always means hidden or undefined."""
    keys = {"name", "missing", "hidden", *["levels"] * bool(summary.levels)}
    numbers = {"mean", "sd", "median", "q1", "q3"} if summary.numeric else set()
    return summary.model_dump(include=keys | numbers)
