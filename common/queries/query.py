"""A typed request, and how it is written on the wire.

A running study's journal is keyed by a digest of its requests. So the name of a released query,
and the names, order and types of its fields, must never change. A field with a default is left
out while it has that value, which lets a query gain a field that older sites do not know.
"""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from pydantic import ValidationError

from fedlogit.common.base.schema import Floats, Record
from fedlogit.common.errors import FedlogitError
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.view import Fold, View
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode

T = TypeVar("T")

#: Goes before the name of a query that is asked without one fold.
TRAINING = "training_"
#: The parts of a view that travel as they are, under their own names.
_PARTS = "period", "baseline", "treatment_as_outcome", "weighting"

#: The parts of a view that travel as they are, under names that no query has for a field.
_PLAIN_PARTS = "subgroup", "classes", "weighted"

#: An array that a site multiplies its rows by, to form a linear predictor.
Coefficients = Annotated[Floats, "coefficients"]
#: Any other array of real numbers. A query's arrays must be marked as the one or the other.
Values = Annotated[Floats, "values"]


class Scope(Protocol):
    """What the size of an answer may depend on, besides the query itself."""

    @property
    def study(self) -> Study: ...

    @property
    def design(self) -> Design: ...

    @property
    def sites(self) -> tuple[str, ...]: ...

    @property
    def view(self) -> View: ...


def always(study: Study) -> bool:
    return True


def never(study: Study) -> bool:
    return False


class Query(Record, Generic[T]):
    """Its fields are the request's arguments, and `T` is what the total is decoded to."""

    name: ClassVar[str]
    #: The studies that may ask it. A site refuses it in any other. It has no default.
    when: ClassVar[Callable[[Study], object]]
    #: The studies that may ask it without one fold.
    when_on_fold: ClassVar[Callable[[Study], object]] = never
    #: How the answer travels. A site goes by its own copy, so no request can strip a mask.
    mode: ClassVar[Mode] = "sum"
    #: It may be answered before the rules on pooled counts have been checked.
    opening: ClassVar[bool] = False
    #: It takes arguments that differ by site. With those, a total could be one site's alone.
    per_site: ClassVar[bool] = False
    #: Its answer is a bounded sum with noise. Private studies have these queries and no others.
    noisy: ClassVar[bool] = False
    #: It is about one model, and so takes the view's columns. Other queries see the whole design.
    of_submodel: ClassVar[bool] = False
    #: It is about the rows with their missing values, whichever data set the view completes.
    before_imputation: ClassVar[bool] = False

    def size(self, scope: Scope) -> int:
        """The values in the sum. For an open query, about the most 32-byte words sent or got."""
        raise NotImplementedError

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        """A smaller ring that holds its values, for sites that have it. Both reach 2^55."""
        return None

    def decode(self, total: Any, scope: Scope) -> T:
        return total  # type: ignore[no-any-return]

    def to_wire(self, view: View) -> tuple[str, dict[str, Any]]:
        """The request's name and its arguments."""
        arguments: dict[str, Any] = {}
        if self.before_imputation:
            arguments["completed"] = None
        elif view.completed:
            arguments["completed"] = view.completed
        for key, field in type(self).model_fields.items():
            value = getattr(self, key)
            unused = type(value) is type(field.default) and value == field.default
            if not (unused or field.exclude):
                arguments[key] = value
        arguments |= {
            f"of_{key}": own for key in _PLAIN_PARTS if (own := getattr(view, key)) is not None
        }
        if view.fold:
            arguments |= view.fold.arguments()
        if self.of_submodel and view.columns is not None:
            arguments["columns"] = list(view.columns)
        arguments |= {key: part for key in _PARTS if (part := getattr(view, key))}
        return TRAINING * bool(view.fold) + self.name, arguments

    @classmethod
    def from_wire(cls, name: str, arguments: Mapping[str, Any]) -> tuple[Self, View]:
        rest = dict(arguments)
        try:
            view = View(
                completed=rest.pop("completed", None),
                **{key: rest.pop(f"of_{key}", None) for key in _PLAIN_PARTS},
                fold=None if name == cls.name else Fold.take_from(rest),
                columns=rest.pop("columns", None) if cls.of_submodel else None,
                **{key: rest.pop(key, None) for key in _PARTS},
            )
            return cls.model_validate(rest), view
        except ValidationError:
            raise FedlogitError(f"a request for {name} has a malformed argument") from None

    @classmethod
    def coefficient_fields(cls) -> list[str]:
        """Raises for an unmarked array, so that coefficients cannot pass under another name."""
        found = []
        for key, field in cls.model_fields.items():
            marks = _marks(field.rebuild_annotation())
            if None in marks:
                raise TypeError(f"{cls.__name__}.{key} must be typed as Coefficients or Values")
            if "coefficients" in marks:
                found.append(key)
        return found


def _marks(annotation: Any) -> set[str | None]:
    """The mark of each array of real numbers within a type, or None for one that has no mark."""
    if annotation in (Coefficients, Values):
        return {annotation.__metadata__[0]}
    if annotation == Ints:
        return set()
    if annotation in (Any, Floats, np.ndarray, list[float], tuple[float, ...]):
        return {None}
    return {mark for inner in getattr(annotation, "__args__", ()) for mark in _marks(inner)}


class Counts(Query[Ints]):
    """A query whose total is whole numbers."""

    def decode(self, total: Floats, scope: Scope) -> Ints:
        return np.rint(total).astype(np.int64)


class Exact(Query[list[Fraction]]):
    """A query whose total has no rounding error."""

    mode = "exact"
