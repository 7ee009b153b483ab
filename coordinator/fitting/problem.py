"""One model to fit, and how to ask the sites about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.fitting.newton import Evaluate, sums_of, warm_start
from fedlogit.coordinator.routine import Context, Routine, ask


@dataclass(frozen=True)
class Problem:
    context: Context
    profile: Profile
    #: Of the study's design. The intercept comes first, if the study has one.
    columns: list[int]
    #: Sent with every ask. From these a site picks the model's rows and columns, in `submodel`.
    arguments: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def whole(cls, context: Context, profile: Profile) -> Self:
        return cls(context, profile, list(range(len(context.design.names))))

    def on(self, columns: Sequence[int]) -> Self:
        """The same rows, with only these columns of the study's design."""
        at = list(columns)
        return replace(self, columns=at, arguments={**self.arguments, "columns": at})

    @property
    def names(self) -> list[str]:
        return [self.context.design.names[j] for j in self.columns]

    def parameter_names(self, count: int) -> list[str]:
        """For messages about a fit that may have a parameter for the sites after its columns."""
        return [*self.names, "the site"][:count]

    @property
    def basis(self) -> Basis:
        assert self.context.basis is not None
        return self.context.basis.select(self.columns)

    @property
    def intercept(self) -> bool:
        return self.context.design.intercept

    @property
    def has_offset(self) -> bool:
        return bool(self.context.design.formula.offsets)

    @property
    def starts_warm(self) -> bool:
        return self.context.study.start == "warm"

    def ask(self, function: str, size: int, /, **arguments: object) -> Routine[Floats]:
        return ask(function, size, **arguments, **self.arguments)

    @property
    def likelihood(self) -> Evaluate:
        return sums_of("likelihood", **self.arguments)

    def warm_start(self) -> Routine[Floats]:
        return warm_start(self.names, **self.arguments)
