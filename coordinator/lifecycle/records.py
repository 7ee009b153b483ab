"""What the coordinator stores about each study, for itself and for `status` and `result`."""

from typing import Literal

from pydantic import BaseModel

from fedlogit.common.base.spelling import printable
from fedlogit.common.disclosure.guard import GUARD
from fedlogit.common.errors import FedlogitError, FitError, InputError, SeparationError
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Command, State, Turn, last_signs
from fedlogit.common.studies.features import needed
from fedlogit.common.studies.results import OWN_ROWS, Freshness, StudyResult
from fedlogit.common.studies.signature import evaluation_name
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Hello

FailureKind = Literal["input", "separation", "fit", "other"]


class Wait(BaseModel):
    since: float
    reason: str = ""


class StudyRecord(BaseModel):
    study: Study
    run: str
    sites: tuple[str, ...]
    submitted: float
    #: A study that was in flight across an upgrade keeps the course that it began on.
    submitted_under: str = "0.1.0"
    #: "settled" and "blocked" are not over: EXPLORER goes on when data change, and any
    #: study when its sites have upgraded.
    state: Literal["running", "settled", "blocked", "finished", "failed", "cancelled"] = "running"
    stage: str = "starting"
    #: A forecast for a synchronous study, with the exchange that is under way.
    exchanges_left: int | None = None
    waiting: dict[str, Wait] = {}
    error: str | None = None
    failure: FailureKind = "other"
    #: For EXPLORER: these change more often than the posterior, so `current_result` adds them.
    version: int = 0
    freshness: list[Freshness] = []
    warnings: list[str] = []
    #: What a selection found, while EXPLORER carries on with the chosen terms.
    selection: StudyResult | None = None
    #: What the search for a spline's knots, which came first, has to add to the result.
    knots: StudyResult | None = None
    #: The sites that refused an earlier start, and why.
    refused: dict[str, str] = {}
    #: For the evaluation of an EXPLORER model: that study's run, and the version evaluated.
    evaluates: tuple[str, int] | None = None
    #: Some site's policy demands disclosure control.
    guarded: bool = False
    #: The exchanges that are complete, with those of a search for knots that came first.
    exchanges: int = 0

    @property
    def over(self) -> bool:
        return self.state in ("finished", "failed", "cancelled")

    @property
    def done(self) -> bool:
        return self.state in ("finished", "settled")

    @property
    def features(self) -> frozenset[str]:
        """What every site must be able to do."""
        return needed(self.study) | ({GUARD} if self.guarded else set())

    def overdue(self, now: float) -> bool:
        hours = self.study.deadline_hours
        return hours is not None and now > self.submitted + 3600 * hours

    def cancellation(self, by: str = "", reason: str = "") -> Command:
        if self.over:
            raise InputError(f"study {self.study.name} is already over ({self.state})")
        return Command(action="cancel", study=self.study.name, detail={"by": by, "reason": reason})

    def save(self, turn: Turn) -> None:
        turn.put(f"study/{self.study.name}", self)

    def set_error(self, error: FedlogitError) -> None:
        self.error = str(error)
        kinds = (kind for kind, type_ in _ERRORS.items() if isinstance(error, type_))
        self.failure = next(kinds)

    def as_error(self, prefix: str = "") -> FedlogitError:
        return _ERRORS[self.failure](printable(f"{prefix}{self.error}"))


_ERRORS: dict[FailureKind, type[FedlogitError]] = {
    "input": InputError,
    "separation": SeparationError,
    "fit": FitError,
    "other": FedlogitError,
}


def read_record(state: State, name: str) -> StudyRecord | None:
    stored = state.get(f"study/{name}")
    return StudyRecord.model_validate(stored) if stored else None


def read_records(state: State) -> list[StudyRecord]:
    records = (StudyRecord.model_validate(state.get(key)) for key in state.keys("study/"))
    return sorted(records, key=lambda record: record.submitted)


def latest_hello(state: State, site: str) -> Hello:
    return Hello.model_validate(state.get(f"hello/{site}") or {"number": 0})


def read_result(state: State, name: str) -> StudyResult | None:
    stored = state.get(f"result/{name}")
    return StudyResult.model_validate(stored) if stored else None


def current_result(state: State, record: StudyRecord) -> StudyResult | None:
    result = read_result(state, record.study.name)
    if result and record.refused:
        said = (f"Site {site} is left out: {why}." for site, why in record.refused.items())
        result = result.model_copy(
            update={"refused": record.refused, "warnings": [*said, *result.warnings]}
        )
    if result and record.evaluates:
        result = result.model_copy(update={"warnings": [OWN_ROWS, *result.warnings]})
    if result and record.knots:
        result = _joined(result, record.knots)
    if result is None or result.posterior is None:
        return result
    settled, version = record.state == "settled", result.posterior.version
    now = {"settled": settled, "sites": _with_signs(state, record.freshness)}
    update: dict[str, object] = {
        "converged": settled,
        "posterior": result.posterior.model_copy(update=now),
        "sites": [each.site for each in record.freshness if each.updated],
        "warnings": [*record.warnings, *result.warnings],
    }
    result = result.model_copy(update=update)
    if record.selection:
        result = _joined(result, record.selection, "selected", "selection")
    evaluation = read_record(state, evaluation_name(record.study.name))
    current = evaluation and evaluation.evaluates == (record.run, version)
    if current and (judged := read_result(state, evaluation_name(record.study.name))):
        odd = {"inconsistent": result.inconsistent | judged.inconsistent}
        result = _joined(result, judged, "auc", "hosmer_lemeshow", "evaluation")
        result = result.model_copy(update=odd)
    return result


def with_state(result: StudyResult, record: StudyRecord) -> StudyResult:
    """A live study has its last model whatever has happened since. This says what has."""
    if record.done:
        return result
    what = record.stage if record.state == "running" else record.error or record.state
    warning = f"This is the latest model of a study that is {record.state} ({what})."
    if record.state == "cancelled":
        warning = "This is the last model of a study that was cancelled."
    return result.model_copy(update={"warnings": [warning, *result.warnings]})


def with_model_warnings(state: State, record: StudyRecord) -> StudyRecord:
    """For an overview. A live model's own warnings, as of drift, are stored with its result."""
    if record.over or not record.version:
        return record
    own = (state.get(f"result/{record.study.name}") or {}).get("warnings", ())
    return record.model_copy(update={"warnings": [*record.warnings, *own]})


def _with_signs(state: State, sites: list[Freshness]) -> list[Freshness]:
    """A site's signs of life come too often to be stored with each study."""
    seen = {site: timestamp(sign.time) for site, sign in last_signs(state).items()}
    return [
        each.model_copy(update={"last_seen": seen.get(each.site, each.last_seen)}) for each in sites
    ]


def _joined(result: StudyResult, other: StudyResult, *fields: str) -> StudyResult:
    update = {name: getattr(other, name) for name in fields}
    update["exchanges"] = result.exchanges + other.exchanges
    for name in "shared", "warnings":
        update[name] = list(dict.fromkeys([*getattr(result, name), *getattr(other, name)]))
    return result.model_copy(update=update)


def save_result(turn: Turn, name: str, result: StudyResult | None) -> None:
    turn.put(f"result/{name}", result)


def check_name_is_free(state: State, name: str, *, replacing: bool = False) -> None:
    """A name can be used again where that loses nothing, or one evaluation replaces another."""
    if state.get(f"plan/{name}"):
        raise InputError(f"there is already a plan named {name}; give this study another name")
    record = read_record(state, name)
    if record and record.study.plan and not replacing:
        raise InputError(f"{name} is an analysis of a plan; give this study another name")
    if replacing and record and record.over and record.evaluates:
        return
    if record and (not record.over or state.get(f"result/{name}")):
        raise InputError(f"there is already a study named {name}; give this one another name")
