"""The functions that a coordinator may ask a site for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fedlogit.common.formulas.design import Design
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Mode
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.sums.rows import Rows

F = TypeVar("F", bound=Callable[..., Any])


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


@dataclass(frozen=True)
class SiteFunction:
    call: Callable[..., Any]
    #: The site decides how an answer travels, so no request can strip its mask.
    mode: Mode
    allowed: Callable[[Study], object]
    #: May be answered before the pooled disclosure rules have been checked.
    opening: bool


FUNCTIONS: dict[str, SiteFunction] = {}


def answers(
    *, mode: Mode = "sum", when: Callable[[Study], object] = bool, opening: bool = False
) -> Callable[[F], F]:
    """Offer `function(site, **arguments)` under its own name, in the studies that pass `when`."""

    def register(function: F) -> F:
        assert function.__name__ not in FUNCTIONS
        FUNCTIONS[function.__name__] = SiteFunction(function, mode, when, opening)
        return function

    return register
