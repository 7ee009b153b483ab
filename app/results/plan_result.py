"""The results of a plan, as Python users get them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from fedlogit.common.base.spelling import hint, printable, quoted
from fedlogit.common.base.typed_files import Document, PathLike, read_json
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.plans.outcome import AnalysisOutcome, PlanOutcome
from fedlogit.common.runtime.audit import timestamp
from fedlogit.coordinator.analyses.comparisons.nested import (
    RatioTest,
    likelihood_ratio_test,
    planned_tests,
)
from fedlogit.report import plan_text
from fedlogit.results.files import write_whole
from fedlogit.results.model_table import ModelTable, side_by_side
from fedlogit.results.reporting import Reportable
from fedlogit.results.result import Result
from fedlogit.results.study_output import json_layout
from fedlogit.results.table_one import AnyResult, read_found, result_or_table

if TYPE_CHECKING:
    import polars as pl

    from fedlogit.report.document import Document as Report


class PlanResult(Reportable, Mapping[str, AnyResult]):
    """Maps the name of each finished analysis to its result. Printing it gives them all.

    `errors` says why the others failed, and `pending` which are still running.
    """

    __slots__ = ("_notes", "_outcome")

    def __init__(self, outcome: PlanOutcome, notes: tuple[str, ...] = ()) -> None:
        self._outcome, self._notes = outcome, notes

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save`, `--save` or `--json` wrote."""
        document = read_json(path)
        document.check_format(1)
        data = document.data
        if not is_saved_plan(data):
            raise InputError(f"{document.where} is not the result of a plan")
        outcome = replace(document, data=data["record"]).validate(PlanOutcome)
        for name, analysis in outcome.analyses.items():
            found = data["analyses"].get(name)
            # A live model has a result in any state.
            is_live = isinstance(found, dict) and "posterior" in found
            if is_live or analysis.state in ("finished", "settled"):
                where = f"{document.where}, analysis {quoted(name)}"
                analysis.result = read_found(Document(found, where))
        return cls(outcome, tuple(map(str, data.get("notes") or ())))

    def __getitem__(self, name: str) -> AnyResult:
        analysis = self._outcome.analyses.get(name)
        if analysis is None:
            raise KeyError(f"the plan has no analysis {name!r}{hint(name, self._outcome.analyses)}")
        if analysis.result is None:
            raise FedlogitError(printable(f"analysis {name} has no result: {_why(analysis)}"))
        return result_or_table(analysis.result)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        return (name for name, each in self._outcome.analyses.items() if each.result)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def name(self) -> str:
        return self._outcome.plan.name

    @property
    def exchanges(self) -> int:
        return self._outcome.exchanges

    @property
    def analyses(self) -> dict[str, AnyResult]:
        return dict(self)

    @property
    def errors(self) -> dict[str, str]:
        analyses = self._outcome.analyses.items()
        return {name: _why(each) for name, each in analyses if _has_failed(each)}

    @property
    def pending(self) -> list[str]:
        analyses = self._outcome.analyses.items()
        return [name for name, each in analyses if not (each.result or _has_failed(each))]

    @property
    def warnings(self) -> list[str]:
        """A warning that several analyses share is given once."""
        shared: dict[str, list[str]] = {}
        for name, result in self.items():
            for warning in result.warnings:
                shared.setdefault(warning, []).append(name)
        pending = [f"Still running: {', '.join(self.pending)}."] if self.pending else []
        return [
            *self._notes,
            *(
                warning if len(names) == len(self) > 1 else f"{', '.join(names)}: {warning}"
                for warning, names in shared.items()
            ),
            *(f"Analysis {name} failed: {why}" for name, why in self.errors.items()),
            *(
                f"Likelihood ratio test {name}: {why}"
                for name, why in planned_tests(self._outcome).items()
                if isinstance(why, str) and not pending
            ),
            *pending,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as plain values. `record` has the plan's text and its history."""
        outcome, plan = self._outcome, self._outcome.plan
        tests = {
            name: {"error": test} if isinstance(test, str) else test.model_dump()
            for name, test in planned_tests(outcome).items()
        }
        without_results = {"analyses": {"__all__": {"result"}}}
        return {
            "format": 1,
            "name": plan.name,
            "purpose": plan.purpose,
            "reference": plan.reference,
            "analyst": outcome.analyst,
            "state": outcome.state,
            "simulated": outcome.simulated,
            "exchanges": outcome.exchanges,
            "provenance": self._provenance(),
            "analyses": {name: self._analysis(name) for name in outcome.analyses},
            **({"likelihood_ratio_tests": tests} if tests else {}),
            "warnings": self.warnings,
            "notes": list(self._notes),
            "record": outcome.model_dump(mode="json", exclude=without_results),
        }

    def to_json(self) -> str:
        return json_layout(self.to_dict(), "")

    def save(self, path: PathLike) -> None:
        """Write the JSON, which `report` and `load` read."""
        write_whole(path, self.to_json() + "\n")

    def to_frame(self) -> "pl.DataFrame":
        """The coefficients of every model, in polars, with the name of its `analysis`."""
        import polars as pl

        frames = [
            result.to_frame().select(pl.lit(name).alias("analysis"), pl.all())
            for name, result in self.items()
            if isinstance(result, Result) and result.coefficients
        ]
        if not frames:
            raise InputError(
                "the plan has no finished model, and so no coefficients; "
                "--tables, or `save_tables`, writes its other tables"
            )
        frame = pl.concat(frames, how="diagonal_relaxed")
        return frame.with_columns(simulated=True) if self._outcome.simulated else frame

    def side_by_side(self, *names: str) -> ModelTable:
        """One table of the models with these names, or of them all."""
        for name in names:
            if name not in self._outcome.analyses:
                known = hint(name, self._outcome.analyses)
                raise InputError(f"the plan has no analysis {quoted(str(name))}{known}")
        models = (name for name, each in self._outcome.analyses.items() if _is_model(each))
        table = side_by_side({name: self[name] for name in names or models})
        table.warnings[:0] = self._notes
        return table

    def likelihood_ratio_test(self, first: str, second: str) -> RatioTest:
        """Between two nested analyses on the same rows. Raises InputError for any other two."""
        return likelihood_ratio_test(self._outcome, first, second)

    def _document(self) -> "Report":
        from fedlogit.report.plan_report import report

        return report(self._outcome, self._notes)

    def summary(self, *, warnings: bool = True) -> str:
        return plan_text.summary(self._outcome, self.warnings if warnings else ())

    def __repr__(self) -> str:
        return self.summary()

    def _provenance(self) -> dict[str, Any]:
        outcome = self._outcome
        return {
            "date": timestamp(outcome.updated),
            "fedlogit_version": outcome.version,
            "digest": outcome.revisions[-1].digest,
            "revision": len(outcome.revisions),
            "fingerprints": {site: each.fingerprint for site, each in outcome.sites.items()},
        }

    def _analysis(self, name: str) -> dict[str, Any]:
        analysis = self._outcome.analyses[name]
        if analysis.result:
            return self[name].to_dict()
        return {"error": _why(analysis)} if _has_failed(analysis) else {"stage": analysis.stage}


def is_saved_plan(data: object) -> bool:
    return isinstance(data, dict) and "record" in data and isinstance(data.get("analyses"), dict)


def _is_model(analysis: AnalysisOutcome) -> bool:
    return bool(analysis.result and analysis.result.coefficients)


def _has_failed(analysis: AnalysisOutcome) -> bool:
    return analysis.result is None and analysis.state in ("failed", "cancelled")


def _why(analysis: AnalysisOutcome) -> str:
    return analysis.error or analysis.stage or analysis.state
