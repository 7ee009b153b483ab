"""The site's check of a plan on receipt, so that nobody approves a plan that will then fail.

All that it finds stays at the site. The approver may pass on the `outward` wording of the faults.
Analyses that read their columns alike share one reading of the data, a batch at a time.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.errors import DataError, FedlogitError, PolicyError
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
from fedlogit.worker.plans.records import SitePlan
from fedlogit.worker.privacy.rows import load_private_rows
from fedlogit.worker.reading.tables.source import Batch, NotReadyError, Source
from fedlogit.worker.sums.rows import complete_rows

#: A set of fewer patients than this, or than `min_cell`, is pointed out.
_FEW = 5
_SAMPLE = 5000
#: Data that change all the time are read again no more often than this.
_RECHECK_SECONDS = 30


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
    """None until the newest revision has been checked, and once the plan has ended."""
    stored = state.get(_key(known))
    found = Receipt.model_validate(stored) if stored else None
    return found if found and found.revision == known.latest.revision else None


def check_on_receipt(turn: Turn, gate: Gate, known: SitePlan, source: Source) -> None:
    """Checks again if the policy or the data have changed while the plan waits."""
    last, policy = receipt(turn, known), digest(gate.policy.model_dump_json())
    current = last if last and last.policy == policy else None
    if current and abs(turn.now - current.time) < _RECHECK_SECONDS:
        return
    with suppress(NotReadyError):  # The worker's next look tries again.
        data = _stamps(source)
        if current and current.data == data:
            return
        check = _Check(gate, source, known.latest.sites)
        check.run(_own_studies(known, gate.keys.name))
        found = Receipt(
            revision=known.latest.revision, time=turn.now, policy=policy, data=data,
            faults=list(check.faults.values()), risks=list(check.risks.values()),
            patients=check.patients,
        )  # fmt: skip
        turn.put(_key(known), found)


def _key(known: SitePlan) -> str:
    """A fault may quote a value, so the receipt is erased with the plan's rows."""
    return f"run/{known.run}/receipt"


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


class _Analysis:
    """What one analysis makes of the rows that have been read so far."""

    def __init__(self, study: Study) -> None:
        self.study, self.design = study, study_design(study)
        self.needs = {need.name: replace(need, optional=False) for need in study_needs(study)}
        self.start()

    def start(self) -> None:
        self.patients, self.sizes = Patients(), risks.SetSizes(self.study)
        self.gaps: Counter[str] = Counter()
        self.counted = 0.0

    def add(self, batch: Batch) -> None:
        columns = {name: batch.columns[name] for name in self.needs}
        rows = complete_rows(Batch(columns, batch.locate), self.study, self.design)
        self.counted += rows.n if rows.weights is None else rows.weights.sum()
        chosen = select(columns, len(next(iter(columns.values()))), self.study)
        self.sizes.add(columns, chosen)
        self.gaps.update(gaps_only(chosen.losses))
        self.patients.used += int(chosen.kept.sum())
        self.patients.excluded += sum(int(each.sum()) for each in chosen.leaving[:-1])
        self.patients.incomplete += chosen.dropped


class _Check:
    def __init__(self, gate: Gate, source: Source, sites: Sequence[str]) -> None:
        self._gate, self._source, self._sites = gate, source, sites
        self._few = max(_FEW, gate.policy.min_cell)
        self.faults: dict[str, Note] = {}
        self.risks: dict[str, Note] = {}
        self.patients: dict[str, Patients] = {}
        #: For each column that has been judged, its risk if it has one.
        self._columns: dict[str, str | None] = {}

    def run(self, studies: Mapping[str, Study]) -> None:
        readings: list[tuple[dict[str, Need], dict[str, _Analysis]]] = []
        for name, study in studies.items():
            for text in risks.of_text(study):
                self._risk(text, name)
            try:
                analysis = self._admit(name, narrowed(study))
            except Exception as error:
                self._fault(error, name)
                continue
            if analysis is None:
                continue
            wanted = analysis.needs.items()
            alike = (r for r in readings if all(r[0].get(k, need) == need for k, need in wanted))
            if (reading := next(alike, None)) is None:
                readings.append(reading := ({}, {}))
            reading[0].update(wanted)
            reading[1][name] = analysis
        cuts = risks.CloseCuts(studies)
        for _, analyses in readings:
            while analyses:
                analyses = self._read(analyses, cuts)

    def _admit(self, name: str, study: Study) -> _Analysis | None:
        """None for a private analysis, which reads each row by itself and passes over faults."""
        self._gate.check_policy(study, study.sites or self._sites)
        if not study.private:
            return _Analysis(study)
        rows = load_private_rows(self._source, study)
        self.patients[name] = Patients(used=rows.n, incomplete=rows.dropped)
        return None

    def _read(self, analyses: dict[str, _Analysis], cuts: risks.CloseCuts) -> dict[str, _Analysis]:
        """Returns the analyses to read again, because a fault in another's column stopped them."""
        needs = {name: need for each in analyses.values() for name, need in each.needs.items()}
        samples = {name: np.empty(0) for name, need in needs.items() if need.kind == "numeric"}
        between: dict[str, Counter[int]] = defaultdict(Counter)
        try:
            for part in self._source.parts():
                for batch in self._source.read(part, list(needs.values())):
                    self._take(batch, analyses)
                    for column, sample in samples.items():
                        values = batch.columns[column]
                        samples[column] = np.append(sample, values[: _SAMPLE - len(sample)])
                        between[column] += cuts.count(column, values)
            self._judge_columns(needs, samples)
        except Exception as error:
            blamed = error.column if isinstance(error, DataError) else None
            hit = [name for name, each in analyses.items() if blamed in each.needs]
            for name in hit or list(analyses):
                self._fault(error, name)
                del analyses[name]
            for each in analyses.values():
                each.start()
            return analyses
        for name, each in analyses.items():
            self._conclude(name, each)
        for column, counts in between.items():
            for text, names in cuts.risks(column, counts, self._few):
                self._risk(text, *sorted(names))
        return {}

    def _take(self, batch: Batch, analyses: dict[str, _Analysis]) -> None:
        for name, each in list(analyses.items()):
            try:
                each.add(batch)
            except Exception as error:
                self._fault(error, name)
                del analyses[name]

    def _judge_columns(self, needs: Mapping[str, Need], samples: Mapping[str, Floats]) -> None:
        fresh = [name for name, n in needs.items() if n.kind != "id" and name not in self._columns]
        if not fresh:
            return
        exempt = self._gate.policy.not_record_numbers
        issued = record_numbers(self._source, list(needs.values()), exempt)
        for name in fresh:
            measured = name not in samples or fold(name) in map(fold, exempt)
            date = None if measured else risks.why_a_date(name, samples[name])
            what, why = ("date", date) if date else ("record number", issued.get(name))
            self._columns[name] = why and (
                f"{quoted(name)} looks like a {what}: {why}. {risks.PICKS_OUT.format(what)}"
            )

    def _conclude(self, name: str, analysis: _Analysis) -> None:
        self.patients[name] = found = analysis.patients
        for column, need in analysis.needs.items():
            if need.kind != "id" and (text := self._columns.get(column)):
                self._risk(text, name)
        for text in analysis.sizes.risks(self._few):
            self._risk(text, name)
        policy, study = self._gate.policy, analysis.study
        # Format 3 holds `min_rows` against the site's rows in the plan, not in each analysis.
        others = found.excluded + found.incomplete if policy.format > 2 else 0
        own = int(analysis.counted) if policy.counts_patients(study) else found.used
        try:
            policy.check_rows(own + others)
        except PolicyError as error:
            self._fault(error, name)
        if not (found.used or study.include) and found.incomplete:
            column = analysis.gaps.most_common(1)[0][0]
            text = f"every patient lacks a value, most often of {quoted(column)}"
            self._fault(DataError(text, kind="no usable rows", column=column), name)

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
