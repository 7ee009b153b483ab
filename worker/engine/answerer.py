"""One task's answer: checked against the policy, computed and masked."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import fedlogit.worker.extension  # noqa: F401  (it offers its functions)
from fedlogit.common.disclosure.counting import Passed
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import DataError, FedlogitError, InputError, PolicyError
from fedlogit.common.formulas.survival import SITE
from fedlogit.common.models.binomial import BINOMIAL
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design
from fedlogit.common.wire import masking
from fedlogit.common.wire.messages import RINGS, Answer, Task
from fedlogit.common.wire.packing import digest
from fedlogit.common.wire.ring import STANDARD, Element
from fedlogit.worker.disclosure import account, leverage
from fedlogit.worker.disclosure.cell_counts import cell_counts, no_counts
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.faults import is_about_the_file
from fedlogit.worker.disclosure.format2.groupings import Groupings
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.guard_counts import GuardCounts, noise
from fedlogit.worker.disclosure.guarded_answer import GuardedAnswer
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.engine.plan_rows import PlanRows
from fedlogit.worker.engine.shared_sums import Kept, Remembered, SharedSums
from fedlogit.worker.engine.snapshots import Learned, Snapshot, Snapshots
from fedlogit.worker.engine.typed_models import typed_predictors
from fedlogit.worker.engine.views import call, sets_asked
from fedlogit.worker.imputation.completed import completed
from fedlogit.worker.plans.approval import has_consent
from fedlogit.worker.plans.frozen import FrozenRows
from fedlogit.worker.plans.requests import as_approved, check_request
from fedlogit.worker.privacy.release import noisy_sums, shares_of
from fedlogit.worker.queries.registry import FUNCTIONS, Asked, Site
from fedlogit.worker.queries.subgroups import subgroup_site
from fedlogit.worker.sums.rows import Rows, no_rows, variables_of


class Answerer:
    def __init__(self, gate: Gate, learned: Learned, frozen: FrozenRows) -> None:
        self._gate = gate
        self._snapshots = Snapshots(gate, learned)
        self._plan_rows = PlanRows(gate, frozen)
        self.shared = SharedSums()

    def forget(self, run: str) -> None:
        self._snapshots.forget(run)
        self._plan_rows.forget(run)

    def _snapshot(self, turn: Turn, task: Task) -> Snapshot:
        """A live model is evaluated on the rows that it has learned, even in a plan."""
        frozen = task.study.plan and not task.rows_of
        return (self._plan_rows if frozen else self._snapshots).get(turn, task)

    def answer(self, turn: Turn, task: Task) -> Answer:
        self._check(turn, task)
        gate, policy = self._gate, self._gate.policy
        fields: dict[str, Any] = {"rules": policy.rules}
        if task.study.private:
            fields["masked"] = self._masked(task, self._noisy(turn, task))
            return Answer(run=task.run, exchange=task.exchange, part=task.part, **fields)
        if task.mode == "open" and all(FUNCTIONS[r.function].opening for r in task.requests):
            # It needs no rows, and a fault in reading them must not be told openly.
            site = self._site(turn, task, Snapshot(no_rows(task.study)))
            return Answer(
                run=task.run, exchange=task.exchange, part=task.part,
                open=tuple(_values(site, task)), **fields,
            )  # fmt: skip
        if task.guard is None or task.mode == "open":
            snapshot = self._snapshot(turn, task)
            site = self._site(turn, task, snapshot)
            gate.rules.check_rows(task.study, site.rows, snapshot.frozen_rows)
            if task.mode == "open":
                fields["open"] = tuple(_values(site, task))
            else:
                fields |= self._sums(turn, task, site)
        else:
            guarded = _GuardedTask(
                turn, gate, task, self._snapshots, partial(self._site, turn, task)
            )
            guard_counts = guarded.attempt(task.exchange)
            site, values = guarded.site, guarded.values
            if values is None:
                values = noise(RINGS[task.mode], task.guard.size)
            fields |= self._masked_counts(task, guard_counts)
            fields["masked"] = self._masked(task, values)
        fields["notes"] = gate.rules.loss_notes(site.rows.n, site.rows.dropped, site.rows.missing)
        return Answer(run=task.run, exchange=task.exchange, part=task.part, **fields)

    def _sums(self, turn: Turn, task: Task, site: Site) -> dict[str, Any]:
        """Outside a guarded study. In a plan, the counts go first."""
        counts = self._counts(turn, task, site)
        if self._gate.rules.checks_leverage:
            moments = task.counting.moments if task.counting else None
            if cause := next(filter(None, _dominated(site, task, moments)), None):
                raise PolicyError("leverage", cause)
        assert isinstance(site.kept, Kept)
        values = _encoded(task, [
            self.shared.get(task, request, site.kept, partial(call, site, asked))
            for request, asked in zip(task.requests, _asked(task), strict=True)
        ])  # fmt: skip
        if counts and not counts.passed:
            values = noise(RINGS[task.mode], len(values))
        fields = self._masked_counts(task, counts) if counts else {}
        return fields | {"masked": self._masked(task, values)}

    def _counts(self, turn: Turn, task: Task, site: Site) -> GuardCounts | None:
        if task.counting is None or task.counting.passed >= Passed.CELLS:
            return None
        gate, policy = self._gate, self._gate.policy
        ruleless = policy.min_sites == 1 and policy.min_cell <= 1 and not policy.min_rows_per_term
        if ruleless and not gate.attended:
            counts, sent = no_counts(), Passed.CELLS
        else:
            counts, sent = cell_counts(
                task.study, site.design, site.rows, policy, task.counting.passed,
                consented=self._consents(turn, task),
            )  # fmt: skip
        turn.put(f"run/{task.run}/counted", sent.value)
        return counts

    def _consents(self, turn: Turn, task: Task) -> bool:
        """Whether the site's own totals may be shown. Other formats have only `min_sites`."""
        gate = self._gate
        if not gate.rules.asks_consent:
            return gate.policy.min_sites == 1
        given = has_consent(turn, task.study) or "folds" in gate.site_study(turn, task.run).accepted
        return gate.policy.allow_own_figures and (given or not gate.attended)

    def _masked_counts(self, task: Task, counts: GuardCounts) -> dict[str, Any]:
        key = digest([task.digest(), "counts"])
        masked = masking.mask(STANDARD, counts.counts, self._gate.keys, task.sites, key)
        return {"checks": counts.checks, "counts": masked}

    def _check_order(self, turn: Turn, task: Task) -> None:
        """The coordinator cannot say that counts have passed which this site has not sent."""
        possible = not (task.study.private or task.rows_of or task.guard)
        if not (task.counting or (task.study.plan and possible)):
            return
        sent = turn.get(f"run/{task.run}/counted") or Passed.NOTHING
        if task.counting and task.counting.passed and not sent and task.exchange > 1:
            raise FedlogitError(
                "it has lost this study's counts, as after a restore; submit it again"
            )
        passed = task.counting.passed if task.counting else None
        early = passed != Passed.CELLS and (task.pooled or task.mode == "open")
        if not possible or passed is None or passed > sent or early:
            raise FedlogitError("an analysis's counts must be checked before its values")

    def _check(self, turn: Turn, task: Task) -> None:
        gate, policy = self._gate, self._gate.policy
        private = task.study.private
        if private and (task.guard or task.rows_of or task.mode != "sum"):
            raise FedlogitError("a private study may ask for nothing but noisy sums")
        if task.study.plan and task.guard:  # a guarded task would read today's export
            raise FedlogitError("a plan's analyses are not guarded")
        gate.rules.check_guarded(turn, private or bool(task.guard or task.study.plan))
        approved = gate.admit(turn, task.run, task.guard.concerns if task.guard else ())
        study = as_approved(task.study, approved)
        if study.plan and task.rows_of and study.name == approved.name:
            raise FedlogitError("only a live model's evaluation may use rows that are not frozen")
        gate.check_roster(task.sites)
        if not ((task.study.plan or task.counting) and self._consents(turn, task)):
            check_sites(policy, len(task.sites))
        if study.by == SITE and not self._consents(turn, task):
            raise PolicyError(
                "allow_own_figures",
                "a table by site shows the site's own figures, which needs a policy of format 3 "
                "and its approver's separate consent",
            )
        self._check_order(turn, task)
        policy.check_round(turn.get(f"run/{task.run}/progress")["count"])
        if task.pooled:
            check_pooled(policy, task.pooled)
        for request in task.requests:
            function = FUNCTIONS.get(request.function)
            if function is None:
                raise FedlogitError("its fedlogit is too old for this study")
            in_order = function.opening or task.pooled is not None
            alike = function.query.per_site or not (request.own or request.own_digests)
            modes = function.query.mode, None if task.guard else function.query.narrow_mode(study)
            fitting = task.mode in modes and function.query.noisy == private
            if not (in_order and alike and fitting and function.allowed(study)):
                raise FedlogitError(f"{request.function} may not be asked for in this way")
        held = study.plan or (gate.rules.holds_to_text and not task.guard)
        for asked in _asked(task) if held else ():
            check_request(turn, study, task, asked)

    def _site(self, turn: Turn, task: Task, snapshot: Snapshot) -> Site:
        gate, design = self._gate, study_design(task.study)
        basis = task.basis or Basis.identity(len(design.names))
        rows, groupings = snapshot.rows, None
        if basis.event != 1:
            rows = replace(rows, y=1.0 * (rows.y == basis.event))
        if task.guard and snapshot.numbers is not None:
            history = gate.history(turn)
            groupings = Groupings(turn, task.run, snapshot.numbers, history, task.guard.earlier)
        return Site(
            gate.keys.name, task.run, task.study, design, task.sites, rows, basis,
            gate.policy, gate.keys, snapshot.cache, task.guard is not None, groupings,
            Kept(turn, task.run), remembered=Remembered(turn),
        )  # fmt: skip

    def _masked(self, task: Task, values: Element) -> bytes:
        return masking.mask(RINGS[task.mode], values, self._gate.keys, task.sites, task.digest())

    def _noisy(self, turn: Turn, task: Task) -> Element:
        """No rule here counts rows, since its refusal would be an answer without noise."""
        try:
            snapshot = self._snapshot(turn, task)
        except DataError as error:
            if is_about_the_file(error):
                raise
            self._gate.fault(error)
            raise InputError("the site's data cannot be read; its log says why") from None
        account.spend(turn, task.run, sum(shares_of(task.requests)))  # so that no try is free
        return STANDARD.encode_exact(noisy_sums(self._site(turn, task, snapshot), task.requests))


class _GuardedTask(GuardedAnswer):
    def __init__(
        self,
        turn: Turn,
        gate: Gate,
        task: Task,
        snapshots: Snapshots,
        site_of: Callable[[Snapshot], Site],
    ) -> None:
        assert task.guard is not None
        super().__init__(turn, gate, task.run, task.study, task.guard)
        self._task, self._snapshots, self._site_of = task, snapshots, site_of
        #: What was counted: the study's rows, or none if they cannot be used.
        self.site: Site
        self._snapshot: Snapshot
        #: None unless the values may leave.
        self.values: Element | None = None

    def _use(self, snapshot: Snapshot) -> None:
        self._snapshot, self.site = snapshot, self._site_of(snapshot)

    def _read(self, *, opened: bool) -> bool:
        self._use(self._snapshots.get(self._turn, self._task))
        policy, rows = self._gate.policy, self.site.rows
        self._gate.rules.check_rows_openly(self._study, rows)
        enough = policy.patients(self._study, rows.weights, rows.n) >= policy.min_rows
        if enough and opened and not self._guard.hold_back:
            self._snapshots.note_opened(self._turn, self._run)
        return enough

    def _dominated(self) -> Iterator[str | None]:
        return _dominated(self.site, self._task, self._guard.moments)

    def _sets(self, *, opened: bool, usable: bool) -> tuple[Counter, list[RowSet]]:
        turn, study = self._turn, self._study
        if not usable:
            self._use(Snapshot(no_rows(study, guarded=True)))
        site, numbers, history = self.site, self._snapshot.numbers, self._gate.history(turn)
        if "counter" not in site.cache:
            columns = variables_of(site.rows, site.design)
            patients = site.rows.weights if site.policy.counts_patients(study) else None
            site.cache["counter"] = Counter(
                turn, self._run, study, columns, numbers, history, patients
            )
        counter: Counter = site.cache["counter"]
        sets = [] if opened else counter.study_sets()
        for asked in _asked(self._task):
            sets += sets_asked(site, asked)
        return counter, sets

    def _compute(self) -> None:
        self.values = _encoded(self._task, _values(self.site, self._task))


def _as_patients(site: Site) -> Rows:
    """A row of declared counts is that many patients, each with a weight of 1."""
    return (
        replace(site.rows, weights=None) if site.policy.counts_patients(site.study) else site.rows
    )


def _dominated(site: Site, task: Task, moments: Moments | None) -> Iterator[str | None]:
    family = site.design.family
    if "steep" not in site.cache:
        causes = (leverage.too_steep(eta, family) for eta in typed_predictors(site))
        site.cache["steep"] = next(filter(None, causes), None)
    yield site.cache["steep"]
    if moments:
        key = "leverage", digest(moments)
        if key not in site.cache:
            site.cache[key] = leverage.high_leverage(_as_patients(site), site.design, moments)
        yield site.cache[key]
    for asked in _asked(task):
        if (beta := asked.fitted) is not None:
            own = subgroup_site(site, asked.view.subgroup)
            rows, columns = completed(own, asked.view.completed).rows, asked.view.columns
            fitted = BINOMIAL if asked.view.treatment_as_outcome else family
            yield leverage.gathered_weights(rows, own.basis, fitted, beta, columns)


def _asked(task: Task) -> list[Asked]:
    return [Asked.read(r.function, dict(**r.arguments, **r.own)) for r in task.requests]


def _values(site: Site, task: Task) -> list[Any]:
    return [call(site, asked) for asked in _asked(task)]


def _encoded(task: Task, values: list[Any]) -> Element:
    ring = RINGS[task.mode]
    if task.mode == "exact":
        exact = [value for vector in values for value in vector]
        element = ring.encode_exact([value or 0 for value in exact])
        replaced = [at for at, value in enumerate(exact) if value is None]
        element[replaced] = noise(ring, len(replaced))
        return element
    return ring.encode(np.concatenate(values, dtype=np.float64))
