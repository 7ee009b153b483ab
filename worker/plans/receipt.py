"""The site's check of a plan on receipt, so that nobody approves a plan that will then fail.

All that it finds stays at the site. The approver may pass on the `outward` wording of the faults.
The data are read once for all the analyses, and an amendment is checked on the frozen rows.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

from pydantic import BaseModel

from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.errors import DataError, FedlogitError
from fedlogit.common.formulas.dictionary import Need, unlabelled
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.cohort import narrowed
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.studies.row_choice import gaps_only, select
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import digest
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.record_numbers import record_numbers
from fedlogit.worker.plans import risks
from fedlogit.worker.plans.columns import Columns, joined, read_columns
from fedlogit.worker.plans.frozen import FrozenRows, all_needs
from fedlogit.worker.plans.records import SitePlan
from fedlogit.worker.privacy.rows import load_private_rows
from fedlogit.worker.reading.tables.source import NotReadyError, Source
from fedlogit.worker.sums.rows import complete_rows

#: A set of fewer patients than this, or than `min_cell`, is pointed out.
_FEW = 5
#: Data that change all the time are read again no more often than this.
_RECHECK_SECONDS = 30
_REFRESH = "the plan needs `refresh = true`"


class Note(BaseModel):
    """A fault or a risk, and the analyses that have it."""

    text: str
    analyses: list[str]
    #: Of a fault: its wording with no file, row or value.
    outward: str = ""


class Patients(BaseModel):
    used: int = 0
    #: Left out by a condition, and for a missing value.
    excluded: int = 0
    incomplete: int = 0


class Receipt(BaseModel):
    revision: int
    time: float
    #: Digests of the policy and of the data's stamps, to tell when it is out of date.
    policy: bytes
    data: bytes
    faults: list[Note]
    risks: list[Note]
    patients: dict[str, Patients]


def receipt(state: State, known: SitePlan) -> Receipt | None:
    return receipt_of_run(state, known.run, known.latest.revision)


def receipt_of_run(state: State, run: str, revision: int = 1) -> Receipt | None:
    """None until this revision has been checked, and once the plan or study has ended."""
    stored = state.get(_key(run))
    found = Receipt.model_validate(stored) if stored else None
    return found if found and found.revision == revision else None


def check_plan(turn: Turn, gate: Gate, frozen: FrozenRows, known: SitePlan) -> None:
    def run(check: _Check) -> None:
        kept = known.frozen if not known.refreshes else None
        check.erased = bool(kept and kept.erased)
        rows = frozen.stored(turn, known.run) if kept and not kept.erased else None
        check.run(_own_studies(known, gate.keys.name), known.latest.sites, rows)

    _keep_current(turn, gate, known.run, known.latest.revision, run)


def check_single_study(turn: Turn, gate: Gate, run: str) -> None:
    """Format 3 has no rule that speaks for the approver, so a study is checked as a plan is."""
    if gate.rules.warns_approver and gate.attended and turn.get(f"study/{run}"):
        known = gate.site_study(turn, run)
        if known.awaits_approval(gate.policy):
            studies = {known.study.name: known.study}
            _keep_current(turn, gate, run, 1, lambda check: check.run(studies, known.sites, None))


def _keep_current(
    turn: Turn, gate: Gate, run: str, revision: int, fill: Callable[["_Check"], None]
) -> None:
    """Checks again if the policy or the data have changed since the last time."""
    last, policy = receipt_of_run(turn, run, revision), digest(gate.policy.model_dump_json())
    current = last if last and last.policy == policy else None
    if current and abs(turn.now - current.time) < _RECHECK_SECONDS:
        return
    with suppress(NotReadyError):  # The worker's next look tries again.
        data = _stamps(gate.source)
        if current and current.data == data:
            return
        fill(check := _Check(gate))
        found = Receipt(
            revision=revision, time=turn.now, policy=policy, data=data, patients=check.patients,
            faults=list(check.faults.values()), risks=list(check.risks.values()),
        )  # fmt: skip
        turn.put(_key(run), found)


def _key(run: str) -> str:
    """A fault may quote a value, so the receipt is erased when the plan ends."""
    return f"run/{run}/receipt"


def _stamps(source: Source) -> bytes:
    try:
        return digest(source.parts())
    except DataError:  # Reading meets the same fault, and reports it.
        return b""


def _own_studies(known: SitePlan, site: str) -> dict[str, Study]:
    proposal, studies = known.latest, {}
    for name in known.analyses_at(site):
        varied = name in known.variations and known.still_varies(name)
        mark = PlanMark(
            run=known.run, revision=proposal.revision, rows=proposal.rows, analysis=name,
            varies=known.variations[name].like if varied else None,
        )  # fmt: skip
        study = known.plan.study(mark, proposal.text.analyst)
        studies[name] = study.model_copy(update={"variables": unlabelled(study.variables)})
    return studies


class _Check:
    def __init__(self, gate: Gate) -> None:
        self._gate, self._few = gate, max(_FEW, gate.policy.min_cell)
        #: Whether the rows that the analyses must run on have been erased.
        self.erased = False
        self.faults: dict[str, Note] = {}
        self.risks: dict[str, Note] = {}
        self.patients: dict[str, Patients] = {}

    def run(
        self, studies: Mapping[str, Study], sites: tuple[str, ...], frozen: Columns | None
    ) -> None:
        admitted: dict[str, Study] = {}
        for name, study in studies.items():
            for text in risks.of_text(study):
                self._risk(text, name)
            try:
                admitted[name] = self._admit(narrowed(study), study.sites or sites)
            except Exception as error:
                self._fault(error, name)
        plain = {name: study for name, study in admitted.items() if not study.private}
        try:
            columns = self._read(all_needs(plain.values()), frozen)
        except Exception as error:
            for name in admitted:
                self._fault(error, name)
            return
        self._judge_columns(plain, columns)
        for name, study in admitted.items():
            try:
                self._try(name, study, columns)
            except Exception as error:
                self._fault(error, name)

    def _admit(self, study: Study, sites: tuple[str, ...]) -> Study:
        if self.erased:
            raise FedlogitError(f"the site has erased the frozen rows, so {_REFRESH}")
        self._gate.check_policy(study, sites)
        return study

    def _read(self, needs: list[Need], frozen: Columns | None) -> Columns:
        if frozen is None:
            return read_columns(self._gate.source, needs)
        if all(map(frozen.has, needs)):
            return frozen
        now = read_columns(self._gate.source, [*frozen.needs.values(), *needs])
        values = frozen.values | (joined(frozen, now) or {})
        return Columns(rows=frozen.rows, values=values, faults=now.faults)

    def _try(self, name: str, study: Study, columns: Columns) -> None:
        if study.private:  # It reads each row by itself, and passes over faults.
            rows = load_private_rows(self._gate.source, study)
            self.patients[name] = Patients(used=rows.n, incomplete=rows.dropped)
            return
        needs = study_needs(study)
        if lacking := [need.name for need in needs if not columns.accounts_for(need)]:
            raise FedlogitError(
                f"{quoted(lacking[0])} cannot be joined to the frozen rows, so {_REFRESH}"
            )
        batch = columns.batch(needs)
        chosen = select(batch.columns, columns.rows, study)
        rows = complete_rows(batch, study, study_design(study))
        used, excluded = int(chosen.kept.sum()), sum(int(s.sum()) for s in chosen.leaving[:-1])
        self.patients[name] = Patients(used=used, excluded=excluded, incomplete=chosen.dropped)
        for text in risks.small_sets(study, batch.columns, chosen, self._few):
            self._risk(text, name)
        if not (used or study.include) and chosen.dropped:
            gaps = gaps_only(chosen.losses)
            column = max(gaps, key=gaps.__getitem__)
            text = f"every patient lacks a value, most often of {quoted(column)}"
            raise DataError(text, kind="no usable rows", column=column)
        self._gate.rules.check_rows(study, rows, columns.rows if study.plan else None)

    def _judge_columns(self, studies: Mapping[str, Study], columns: Columns) -> None:
        """A column that serves only as a cluster or a group can pick out nobody."""
        users: dict[str, list[str]] = {}
        needs: dict[str, Need] = {}
        for name, study in studies.items():
            for need in filter(columns.has, study_needs(study)):
                if need.kind != "id":
                    users.setdefault(need.name, []).append(name)
                    if need.kind == "numeric" or need.name not in needs:
                        needs[need.name] = need
        exempt, issued = self._gate.policy.not_record_numbers, {}
        with suppress(DataError):  # The export may no longer have a column that is frozen.
            issued = record_numbers(self._gate.source, list(needs.values()), exempt)
        cuts = risks.cut_offs(studies)
        for column, need in needs.items():
            values, date = columns.batch([need]).columns[column], None
            if need.kind == "numeric":
                if fold(column) not in map(fold, exempt):
                    date = risks.why_a_date(column, values)
                for text, names in risks.close_cuts(column, values, cuts[column], self._few):
                    self._risk(text, *sorted(names))
            what, why = ("date", date) if date else ("record number", issued.get(column))
            if why:
                said = f"{quoted(column)} looks like a {what}: {why}."
                self._risk(f"{said} {risks.PICKS_OUT.format(what)}", *users[column])

    def _fault(self, error: Exception, analysis: str) -> None:
        if isinstance(error, NotReadyError):
            raise error
        outward = self._gate.fault(error, quiet=True).reason
        text = str(error) if isinstance(error, FedlogitError) else outward
        note = self.faults.setdefault(text, Note(text=text, analyses=[], outward=outward))
        note.analyses.append(analysis)

    def _risk(self, text: str, *analyses: str) -> None:
        note = self.risks.setdefault(text, Note(text=text, analyses=[]))
        note.analyses += [name for name in analyses if name not in note.analyses]
