"""The one abstraction: ask the sites for a sum, and get the total.

A routine is a generator that yields what it wants to know and is sent the totals. It knows
nothing of masks, queues or storage. It must be deterministic, because after a crash it is run
again on the stored totals.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from fedlogit.common.disclosure.guard import APPROVAL, Moments
from fedlogit.common.disclosure.rules import Pooled, Rules
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.query import Query
from fedlogit.common.queries.view import View
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.piecewise import PooledBaseline
from fedlogit.common.studies.features import SHORT_SUMS
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode

T = TypeVar("T")

_MANY_VALUES = 500


@dataclass(frozen=True)
class Ask:
    function: str
    #: Values in the sum. For an open ask, about the most 32-byte words that a site sends or gets.
    size: int
    arguments: dict[str, Any]
    mode: Mode = "sum"
    #: Further arguments, by site.
    own: dict[str, dict[str, Any]] = field(default_factory=dict)


Routine = Generator[list[Ask], list[Any], T]


@dataclass
class State:
    """What a routine and the machinery around it tell each other as a study runs."""

    #: Known once the sites have answered: their strictest rules, and what they had to say.
    rules: Rules = field(default_factory=Rules)
    notes: dict[str, list[str]] = field(default_factory=dict)
    exchanges: int = 0
    #: Known after the first exchange: what all the sites can do beyond version 0.1.0.
    features: frozenset[str] = frozenset()
    #: Set by the routine, and sent with every later task.
    pooled: Pooled | None = None
    basis: Basis | None = None
    moments: Moments | None = None
    #: Sealed for each site: the secret of the scale that a guarded evaluation cuts on.
    secret: dict[str, bytes] | None = None
    #: Of a Cox model in which all sites share one.
    baseline: PooledBaseline | None = None
    #: Set by the routine, for `status` and `result`.
    stage: str = "profile"
    provisional: StudyResult | None = None


@dataclass(frozen=True)
class Context:
    """The study, and the view of its rows that a routine's queries are about."""

    study: Study
    design: Design
    sites: tuple[str, ...]
    #: The model under validation was fitted on these very rows.
    in_sample: bool = False
    #: Some site's policy demands disclosure control.
    guarded: bool = False
    view: View = field(default_factory=View)
    #: A Cox model's sums are stratified by site here, even if the study has one baseline.
    within_sites: bool = False
    #: All the contexts of one study share it, whatever their views.
    state: State = field(default_factory=State)

    def on(self, view: View) -> "Context":
        """The same study, with this view on top of the present one."""
        return replace(self, view=self.view.then(view))

    def without_view(self) -> "Context":
        return replace(self, view=View())

    def ask(self, query: Query[T], own: dict[str, dict[str, Any]] | None = None) -> Routine[T]:
        """The total over all sites. `own` has further arguments, by site."""
        name, arguments = query.to_wire(self.view)
        size, mode = query.size(self), query.mode
        # Each ring takes a message of its own, except within a plan's bundle.
        worthwhile = self.study.plan or size >= _MANY_VALUES
        if SHORT_SUMS in self.features and worthwhile:
            mode = query.narrow_mode(self.study) or mode
        (total,) = yield [Ask(name, size, arguments, mode, own or {})]
        return query.decode(total, self)

    def announce(self, stage: str) -> None:
        """Says what the study is doing, for `status`."""
        self.state.stage = stage

    def publish(self, fit: StudyResult) -> None:
        """It can be read while the rest of the study runs."""
        self.state.provisional = fit.model_copy(update={"exchanges": self.exchanges})

    @property
    def rules(self) -> Rules:
        return self.state.rules

    @property
    def notes(self) -> dict[str, list[str]]:
        return self.state.notes

    @property
    def exchanges(self) -> int:
        return self.state.exchanges

    @property
    def features(self) -> frozenset[str]:
        return self.state.features

    @property
    def exact(self) -> bool:
        """A person has approved the study at every site. Known after the first exchange."""
        return APPROVAL in self.features

    @property
    def pooled(self) -> Pooled | None:
        return self.state.pooled

    @property
    def basis(self) -> Basis | None:
        return self.state.basis

    @property
    def moments(self) -> Moments | None:
        return self.state.moments

    @property
    def secret(self) -> dict[str, bytes] | None:
        return self.state.secret

    @property
    def stage(self) -> str:
        return self.state.stage

    @property
    def provisional(self) -> StudyResult | None:
        return self.state.provisional


def together(routines: Iterable[Routine[T]]) -> Routine[list[T]]:
    """Run routines side by side, so that they share their exchanges."""
    running = dict(enumerate(routines))
    results: list[Any] = [None] * len(running)
    replies: dict[int, Any] = dict.fromkeys(running)
    while True:
        wanted = {}
        for index, reply in replies.items():
            try:
                wanted[index] = running[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not wanted:
            return results
        totals = iter((yield [each for asks in wanted.values() for each in asks]))
        replies = {index: [next(totals) for _ in asks] for index, asks in wanted.items()}


U = TypeVar("U")


def both(first: Routine[T], second: Routine[U]) -> Routine[tuple[T, U]]:
    """`together`, for two routines with results of different types."""
    pair: list[Routine[Any]] = [first, second]
    one, other = yield from together(pair)
    return one, other
