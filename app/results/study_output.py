"""What the results of a model, a table, curves and an effect have in common for Python users."""

import json
from typing import TYPE_CHECKING, Any

from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import text
from fedlogit.results.files import write_whole
from fedlogit.results.reporting import Reportable

if TYPE_CHECKING:
    from fedlogit.report.document import Document


class StudyOutput(Reportable):
    __slots__ = ("_result",)

    def __init__(self, result: StudyResult) -> None:
        self._result = result

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values."""
        raise NotImplementedError

    def to_json(self) -> str:
        """Strict JSON, with every digit."""
        return json_layout(self.to_dict(), "")

    def save(self, path: PathLike) -> None:
        """Write the JSON, which `report` reads. `predict`, `extend` and `load` read a model's."""
        write_whole(path, self.to_json() + "\n")

    def summary(self, *, warnings: bool = True) -> str:
        """The result as the command prints it."""
        return text.summary(self._result, warnings=warnings)

    def _document(self) -> "Document":
        from fedlogit.report.sections import report

        return report(self._result)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedlogit.report.page import notebook

        return notebook(self._result)


def json_layout(value: Any, indent: str) -> str:
    """JSON with a line for each coefficient and each row of a matrix, not for each number."""
    members = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list) or not any(isinstance(m, dict | list) for m in members):
        return json.dumps(value, allow_nan=False)
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + json_layout(m, inner) for m in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(key)}: {json_layout(m, inner)}" for key, m in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
