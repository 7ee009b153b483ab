"""A model's effects in a clinician's words: "sex: male vs female" for `sex[T.male]`.

The coefficient of a curved or interacting predictor means little by itself. Such a predictor's
effects are contrasts: between round values, and within each level of what modifies it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import INTERCEPT, Part
from fedlogit.common.models.base import Parameter, get_family
from fedlogit.common.studies.results import StudyResult, TermTest
from fedlogit.common.studies.saved_model import as_model, model_order
from fedlogit.report.contrasts import Estimates, Patient, design_row
from fedlogit.report.predictors import Amount, Categories, Predictor, predictors
from fedlogit.report.wording import Wording

#: Marks a coefficient that is shown as it is, though it is only a part of an effect.
PARTIAL = "\N{DAGGER}"


class Effect(NamedTuple):
    heading: str
    label: str
    #: For a numeric predictor, the rise in it that the effect is for.
    per: str
    #: Of each design column.
    weights: Floats
    #: Whether it holds only "within" a value of another predictor, or only in a fit of it "alone".
    scope: Literal["any", "within", "alone"] = "any"


class Terms:
    def __init__(self, found: StudyResult) -> None:
        self._found, self._words = found, Wording(found.variables)
        self.design, order = model_order(as_model(found))
        rows = (found.coefficients[i].label for i in order if i < len(found.coefficients))
        spelled = dict(zip(self.design.parameters, rows, strict=False))
        #: The levels of the outcome that have a linear predictor each. Most models have just None.
        self.outcomes = list(dict.fromkeys(each.outcome for each in spelled)) or [None]
        #: For each of those in turn, the design's columns. A family may lack the intercept.
        self.names = [
            spelled.get(Parameter(name, outcome), name)
            for outcome in self.outcomes
            for name in self.design.names
        ]
        self.parts = self.design.parts * len(self.outcomes)
        self.fit = Estimates(found, self.names, found.coefficients, found.covariance)
        self.labels = dict(zip(self.names, map(self._label, self.parts), strict=True))
        self._known = predictors(found, self.design)
        self._users = [[self._known.get(p.factor) for p in parts] for parts in self.design.parts]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Those whose effects can be told as contrasts."""
        known = dict.fromkeys(self._known.values())
        return [
            predictor for predictor in known if all(map(self._can_move, self._linked(predictor)))
        ]

    def modifiers(self, predictor: Predictor) -> list[Predictor]:
        others = (other for j in self._columns(predictor) for other in self._users[j])
        return [other for other in dict.fromkeys(others) if other and other is not predictor]

    def for_outcome(self, weights: Floats, outcome: str | None) -> Floats:
        """From weights on the design's columns to weights on one linear predictor's."""
        return np.outer([each == outcome for each in self.outcomes], weights).ravel()

    def against(self, outcome: str) -> str:
        name, first = self.design.formula.outcome.name, self.design.family.levels[0]
        return " vs ".join(self._words.level(name, level) for level in (outcome, first))

    def row(self, patient: Patient) -> Floats:
        return design_row(self.design, self._known, patient)

    def strata(self, predictor: Predictor) -> list[tuple[str, Patient]]:
        """Each modifier's values in turn, with any others at their reference."""
        modifiers = self.modifiers(predictor)
        usual = {each: each.reference for each in modifiers}
        patients = [usual | {each: value} for each in modifiers for value in each.shown]
        return list({describe(each): each for each in patients or [usual]}.items())

    @cached_property
    def effects(self) -> list[Effect]:
        return list(self.each_effect(overall=False))

    def each_effect(self, *, overall: bool) -> Iterator[Effect]:
        """With `overall`, also a modified predictor's effect by itself, which a crude fit has."""
        effects = list(self._of_one_outcome(overall=overall))
        for outcome in self.outcomes:
            for effect in effects:
                heading = ": ".join(
                    filter(None, (outcome and self.against(outcome), effect.heading))
                )
                weights = self.for_outcome(effect.weights, outcome)
                yield effect._replace(heading=heading, weights=weights)

    def _of_one_outcome(self, *, overall: bool) -> Iterator[Effect]:
        told, movable = set(), set(self.predictors)
        for j, users in enumerate(self._users):
            for user in users:
                if user in movable and user not in told:
                    told.add(user)
                    if overall and len(users) == 1 and self.modifiers(user):
                        alone = self._contrasts(user, "", {})
                        yield from (effect._replace(scope="alone") for effect in alone)
                    for where, others in self.strata(user):
                        yield from self._contrasts(user, where, others)
            if users and users[0] not in movable:
                yield self._as_it_is(j)

    @property
    def note(self) -> str:
        if not any(effect.label.endswith(PARTIAL) for effect in self.effects):
            return ""
        return f"{PARTIAL} Part of a curve or an interaction, and not an effect by itself."

    def tests(self) -> Iterator[TermTest | None]:
        """Of each predictor that has several terms: all of them, and a polynomial's curve."""
        terms = self.design.term_columns.values()
        for predictor in dict.fromkeys(self._known.values()):
            columns = self._columns(predictor)
            if columns not in terms:
                yield self.fit.test(f"{predictor.label}: all its terms", self._in_all(columns))
            straight, *bent = sorted(predictor.factors, key=lambda factor: len(factor.steps))
            if (
                bent
                and isinstance(predictor, Amount)
                and replace(predictor, factors=(straight,)).slope
            ):
                curved = {column for factor in bent for column in factor.columns}
                own = [j for j in columns if any(p.factor in curved for p in self.design.parts[j])]
                yield self.fit.test(f"{predictor.label}: non-linear", self._in_all(own))

    def term_label(self, name: str) -> str:
        for term in self.design.formula.terms:
            if term.name == name:
                return " \N{MULTIPLICATION SIGN} ".join(map(self._words.factor, term.factors))
        return name

    def _in_all(self, columns: list[int]) -> list[int]:
        """Their places in every linear predictor."""
        return [i for i in range(len(self.names)) if i % len(self.design.names) in columns]

    def _columns(self, predictor: Predictor) -> list[int]:
        return [j for j, users in enumerate(self._users) if predictor in users]

    def _linked(self, predictor: Predictor) -> list[Predictor]:
        """Itself, and all that it interacts with, at any remove."""
        found = [predictor]
        for each in found:
            found += [other for other in self.modifiers(each) if other not in found]
        return found

    def _can_move(self, predictor: Predictor) -> bool:
        columns = self._columns(predictor)
        if any(None in self._users[j] for j in columns):
            return False
        alone = not self.modifiers(predictor)
        if isinstance(predictor, Categories):
            return not alone or len(columns) < len(predictor.names)
        return bool((alone and (predictor.slope or predictor.doubling)) or predictor.span)

    def _contrasts(self, predictor: Predictor, where: str, others: Patient) -> list[Effect]:
        def change(start: float, end: float) -> Floats:
            return self.row({**others, predictor: end}) - self.row({**others, predictor: start})

        title, per = predictor.label, ""
        if isinstance(predictor, Amount) and predictor.slope:
            step = float(f"{1 / abs(predictor.slope):.9g}")
            step *= 1 if self.modifiers(predictor) else self._step(change(0, step))
            weights, per = change(0, step), self._words.per(predictor.variable, step)
        elif isinstance(predictor, Amount) and predictor.doubling:
            weights, per = change(1, 2), "per doubling"
        elif len(predictor.shown) == 2:
            title += ": " + " vs ".join(map(predictor.name, reversed(predictor.shown)))
            weights = change(*predictor.shown)
        else:
            start = predictor.reference
            title += f", compared with {predictor.name(start)}" + f", where {where}" * bool(where)
            return [
                Effect(
                    title,
                    predictor.name(value),
                    "",
                    change(start, value),
                    "within" if where else "any",
                )
                for value in predictor.shown
                if value != start
            ]
        if where:
            return [
                Effect(f"{title}, {per}" if per else title, f"where {where}", "", weights, "within")
            ]
        return [Effect("", title, per, weights)]

    def _as_it_is(self, j: int) -> Effect:
        parts, weights = self.design.parts[j], np.eye(1, len(self.design.names), j)[0]
        own = {name for part in parts for name in part.factor.variables}
        partial = len(parts) > 1 or any(
            (len(other) > 1 or part.factor != parts[0].factor) and own & set(part.factor.variables)
            for other in self.design.parts
            for part in other
        )
        label = self.labels[self.names[j]]
        if partial or parts[0].level is not None or parts[0].factor.is_binary:
            return Effect("", label + f" {PARTIAL}" * partial, "", weights)
        step = self._step(weights)
        return Effect("", label, self._words.per("", step), weights * step)

    def _step(self, weights: Floats) -> int:
        """A power of ten, so that one more platelet does not read as an odds ratio of 1.000002."""
        row = self.fit.of(weights)
        if row is None or get_family(self._found.family).linear:
            return 1
        size = max(abs(value or 0) for value in (row.estimate, row.conf_low, row.conf_high))
        return 10 ** -math.ceil(math.log10(size)) if 1e-15 < size < 1e-3 else 1

    def _label(self, parts: tuple[Part, ...]) -> str:
        def words(part: Part) -> str:
            factor = part.factor
            if part.level is None:
                return self._words.factor(factor)
            levels = filter(None, (self.design.levels[factor][part.level], part.reference))
            against = " vs ".join(self._words.level(factor.subject, level) for level in levels)
            return ("{}: {}" if len(parts) == 1 else "{} ({})").format(
                self._words.factor(factor), against
            )

        return " \N{MULTIPLICATION SIGN} ".join(map(words, parts)) or INTERCEPT


def describe(patient: Patient) -> str:
    return " and ".join(f"{each.label} is {each.name(value)}" for each, value in patient.items())
