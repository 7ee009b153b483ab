"""The functions that a coordinator may ask a site for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from fedlogit.common.formulas.design import Design
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Mode
from fedlogit.worker.disclosure.groupings import Groupings
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.sums.rows import Rows

F = TypeVar("F", bound=Callable[..., Any])
Over = Callable[..., Iterable[RowSet]]


class Kept(Protocol):
    """Plain values by name."""

    def get(self, key: str, /) -> Any: ...

    def __setitem__(self, key: str, value: Any, /) -> None: ...


@dataclass(frozen=True)
class Site:
    """What a site function works on."""

    name: str
    run: str
    study: Study
    design: Design
    sites: tuple[str, ...]
    rows: Rows
    basis: Basis
    policy: Policy
    keys: Keyring
    #: For what is costly to compute again. It lasts between a study's tasks, but not a restart.
    cache: dict[object, Any] = field(default_factory=dict)
    #: Some site of the study demands disclosure control, so all sum as that calls for.
    guarded: bool = False
    #: Where the site keeps a memory of the study's rows.
    groupings: Groupings | None = None
    #: For what cannot be computed again. It lasts as long as the study, restarts included.
    kept: Kept = field(default_factory=dict[str, Any])


@dataclass(frozen=True)
class SiteFunction:
    call: Callable[..., Any]
    #: The site decides how an answer travels, so no request can strip its mask.
    mode: Mode
    allowed: Callable[[Study], object]
    #: May be answered before the pooled disclosure rules have been checked.
    opening: bool
    over: Over | None
    #: Takes arguments that differ by site. With those, a total could be one site's alone.
    per_site: bool
    #: Gives a bounded sum, for noise to be added to. Private studies have these and no others.
    noisy: bool


FUNCTIONS: dict[str, SiteFunction] = {}


def answers(
    *,
    mode: Mode = "sum",
    when: Callable[[Study], object] = bool,
    opening: bool = False,
    over: Over | None = None,
    per_site: bool = False,
    noisy: bool = False,
) -> Callable[[F], F]:
    """Offer `function(site, **arguments)` under its own name, in the studies that pass `when`.

    If it sums over other sets of rows than the study's own, `over(site, **arguments)` yields them.
    In an exact answer, None stands for noise that leaves nothing of that total.
    """

    def register(function: F) -> F:
        assert function.__name__ not in FUNCTIONS
        FUNCTIONS[function.__name__] = SiteFunction(
            function, mode, when, opening or noisy, over, per_site, noisy
        )
        return function

    return register
