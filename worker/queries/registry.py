"""The functions that a coordinator may ask a site for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeVar, get_args

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.query import TRAINING, Query, never
from fedlogit.common.queries.view import View
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.envelope import Keyring
from fedlogit.worker.disclosure.format2.groupings import Groupings
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.sums.rows import Rows

Q = TypeVar("Q", bound=Query[Any])
R = TypeVar("R")

#: The linear predictor that a function forms from a query's coefficients.
#: - "none": it forms none, and the query has no coefficients.
#: - "fitted": that of a round of fitting, from the query's first coefficients, in the site's basis.
#:   Rows are weighted by it, so a guarded site checks that the weight has not gathered on one row.
#: - "given": that of a finished model, which is only evaluated.
#: - "another model": one whose columns or rows are not the study's, such as an imputation model.
#: - "bounded": a private study's, where each row's part is clipped whatever the coefficients.
Predictor = Literal["none", "fitted", "given", "another model", "bounded"]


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
    #: What `rows` and `basis` have been narrowed to. `design` is always the whole study's.
    view: View = field(default_factory=View)
    #: For what later studies must know. It is never erased, so it must hold nothing of a patient.
    remembered: Kept = field(default_factory=dict[str, Any])


def study_rows(site: Site, query: object) -> Iterable[RowSet]:
    """For `over`: no sets but the study's own, which a site counts before its first answer."""
    return ()


def nothing(site: Site, query: object) -> Iterable[RowSet]:
    """For `over`: no patient has any part in the answer."""
    return ()


@dataclass(frozen=True)
class SiteFunction:
    query: type[Query[Any]]
    call: Callable[[Site, Any], Any]
    allowed: Callable[[Study], object]
    over: Callable[[Site, Any], Iterable[RowSet]]
    predictor: Predictor
    #: The fields of the query that hold coefficients.
    coefficients: tuple[str, ...]

    @property
    def opening(self) -> bool:
        return self.query.opening

    @property
    def has_own_sets(self) -> bool:
        return self.over not in (study_rows, nothing)


FUNCTIONS: dict[str, SiteFunction] = {}


@dataclass(frozen=True)
class Asked:
    """A request, as the site has understood it."""

    function: SiteFunction
    query: Query[Any]
    view: View

    @classmethod
    def read(cls, name: str, arguments: Mapping[str, Any]) -> "Asked":
        function = FUNCTIONS[name]
        return cls(function, *function.query.from_wire(name, arguments))

    @property
    def fitted(self) -> Floats | None:
        """The coefficients, if this is a round of fitting."""
        if self.function.predictor != "fitted":
            return None
        found: Floats = getattr(self.query, self.function.coefficients[0])
        return found


def answers(
    query: type[Q], *, over: Callable[[Site, Q], Iterable[RowSet]], predictor: Predictor
) -> Callable[[Callable[[Site, Q], R]], Callable[[Site, Q], R]]:
    """Offer `function(site, query)`. A site's checks follow from what is declared here.

    `over` yields the sets of rows that the function sums over, and a site counts them before it
    answers. Those of the request's view are added for it. In an exact answer, None stands for
    noise that leaves nothing of that total.
    """
    coefficients = tuple(query.coefficient_fields())
    _check_declaration(query, over, predictor, coefficients)

    def register(function: Callable[[Site, Q], R]) -> Callable[[Site, Q], R]:
        offered = SiteFunction(query, function, query.when, over, predictor, coefficients)
        FUNCTIONS[query.name] = offered
        if query.when_on_fold is not never:
            FUNCTIONS[TRAINING + query.name] = replace(offered, allowed=query.when_on_fold)
        return function

    return register


def _check_declaration(
    query: type[Query[Any]], over: object, predictor: Predictor, coefficients: tuple[str, ...]
) -> None:
    if not (hasattr(query, "name") and hasattr(query, "when")):
        fault = "must give its `name`, and say in `when` which studies may ask it"
    elif query.name in FUNCTIONS or query.name.startswith(TRAINING):
        fault = "has a name that is taken"
    elif not callable(over):
        fault = "must say in `over` which rows it sums over"
    elif predictor not in get_args(Predictor):
        fault = f"must say which predictor it uses, out of {get_args(Predictor)}"
    elif bool(coefficients) and predictor == "none":
        fault = "has coefficients, and so must say which predictor it uses"
    elif predictor == "fitted" and not coefficients:
        fault = "has no coefficients to check its fitted predictor at"
    elif predictor == "bounded" and not query.noisy:
        fault = "adds no noise, so its predictor is not a bounded one"
    else:
        return
    raise TypeError(f"{query.__name__} {fault}")
