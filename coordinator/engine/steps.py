"""Steps: the pieces that a study is made of, and the order in which they run.

A step names the types of the values that it needs, and of those that it gives. It waits for each
step before it in the list that gives something it needs. The steps that are ready run side by side
and share their exchanges, and the next ones start when all of those have ended. Requests go out in
the order of the list, so the steps of a released study must keep their order.

Three types have a meaning of their own. A `StudyResult` becomes the study's result, a `Section` is
added to that result, and a `View` is what the queries of all later steps are about.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fedlogit.common.queries.query import always
from fedlogit.common.queries.view import View
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.routine import Context, Routine, T, together


@dataclass(frozen=True)
class Section:
    """A step's part of the result. Sections are added in the order of their steps."""

    added_to: Callable[[StudyResult], StudyResult]


class Inputs:
    """What earlier steps have given, by type. A step sees only the types that it needs."""

    def __init__(self, values: Mapping[type, Any]) -> None:
        self._values = values

    def __getitem__(self, kind: type[T]) -> T:
        value: T = self._values[kind]
        return value

    def get(self, kind: type[T]) -> T | None:
        """For a value that only some studies have."""
        return self._values.get(kind)


Outputs = Routine[Iterable[object]]


@dataclass(frozen=True)
class Step:
    #: Returns the values that the step gives. A None among them is ignored.
    run: Callable[[Context, Inputs], Outputs]
    when: Callable[[Study], object] = always
    needs: tuple[type, ...] = ()
    gives: tuple[type, ...] = (Section,)
    #: Raises for a faulty study. It is called before the first exchange, so a fault costs none.
    check: Callable[[Context], object] | None = None


def stages(steps: Sequence[Step]) -> Iterator[list[Step]]:
    """The groups of steps that run side by side."""
    depths: list[int] = []
    for step in steps:
        earlier = zip(steps, depths, strict=False)
        awaited = [depth for other, depth in earlier if set(other.gives) & set(step.needs)]
        depths.append(max(awaited, default=-1) + 1)
    for depth in sorted(set(depths)):
        yield [step for step, own in zip(steps, depths, strict=True) if own == depth]


def run_steps(context: Context, steps: Sequence[Step]) -> Routine[StudyResult]:
    for step in steps:
        if step.check:
            step.check(context)
    found: dict[type, Any] = {}
    sections: list[Section] = []
    for stage in stages(steps):
        outputs = yield from together([_run(step, context, found) for step in stage])
        for kind, value in (each for own in outputs for each in own):
            if kind is Section:
                sections.append(value)
            elif kind is View:
                context = context.on(value)
            else:
                found[kind] = value
        while sections and StudyResult in found:
            found[StudyResult] = sections.pop(0).added_to(found[StudyResult])
    result: StudyResult = found[StudyResult]
    return result.model_copy(update={"exchanges": context.exchanges})


def _run(step: Step, context: Context, found: dict[type, Any]) -> Routine[list[tuple[type, Any]]]:
    inputs = Inputs({kind: found[kind] for kind in step.needs if kind in found})
    values = [value for value in (yield from step.run(context, inputs)) if value is not None]
    if undeclared := [type(value).__name__ for value in values if type(value) not in step.gives]:
        raise TypeError(f"a step gave {', '.join(undeclared)}, which is not in its `gives`")
    return [(type(value), value) for value in values]
