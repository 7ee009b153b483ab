"""Tables of effects and tests that paste into a manuscript."""

from typing import NamedTuple

from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.report import content, inference
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.contrasts import Estimates
from fedlogit.report.numbers import fixed, p_value
from fedlogit.report.terms import Terms


class Beside(NamedTuple):
    """Another fit that the model is set against."""

    name: str
    #: What the model itself is called next to it.
    against: str
    meaning: str
    #: For each of the model's effects.
    rows: list[Coefficient | None]


def beside(found: StudyResult, terms: Terms) -> list[Beside]:
    others = []
    if found.extension:
        direct = Estimates(found, terms.names, found.extension.direct, None)
        rows = [direct.of(effect.weights) for effect in terms.effects]
        others.append(Beside("Direct", "Extended", "the fit to the sites' records alone", rows))
    if found.crude:
        crude = Estimates(found, terms.names, found.crude, found.crude_covariance)
        rows = [None if effect.modified else crude.of(effect.weights) for effect in terms.effects]
        alone = "each predictor alone" + " with the site effects" * bool(found.site_effects)
        others.append(Beside("Crude", "Adjusted", alone, rows))
    return others


def effects(found: StudyResult, terms: Terms) -> Table:
    others = beside(found, terms)
    measure = inference.ratio_name(found) or "difference"
    labels: list[str] = []
    places, heading = [], ""
    for effect in terms.effects:
        labels += [effect.heading] * (effect.heading not in ("", heading))
        heading = effect.heading
        places.append(len(labels))
        labels.append(INDENT * bool(heading) + ", ".join(filter(None, (effect.label, effect.per))))

    columns = [Column("Predictor", labels, numeric=False)]
    own = [terms.fit.of(effect.weights) for effect in terms.effects]
    fits = [*((o.name, o.rows) for o in others), (others[-1].against if others else "", own)]
    for name, rows in fits:
        values, tests = [""] * len(labels), [""] * len(labels)
        for place, row in zip(places, rows, strict=True):
            if row:
                (value,), (interval,) = content.effects(found, [row], brief=True)
                values[place] = f"{value} ({interval})" if interval else value
                tests[place] = p_value(row.p_value, brief=True) * inference.has_tests(found)
        title = f"{name} {measure}".strip().capitalize()
        scope = content.interval_name(found).replace(" CI", "\N{NO-BREAK SPACE}CI")
        columns += [Column(f"{title} ({scope})", values), Column("p", tests)]
    return Table(columns, note=" ".join(f"{o.name}: {o.meaning}." for o in others))


def joint_tests(found: StudyResult, terms: Terms) -> Table | None:
    """A term with one coefficient has its test in its own row, unless it is an interaction."""
    if not inference.has_tests(found):
        return None
    products = {term.name for term in terms.design.formula.terms if len(term.factors) > 1}
    named = [
        *(
            (terms.term_label(t.term), t)
            for t in found.term_tests
            if t.df > 1 or t.term in products
        ),
        *((f"{terms.term_label(t.term)}: non-linear", t) for t in found.nonlinearity_tests),
        *((test.term, test) for test in terms.tests() if test),
    ]
    tests = [test for _, test in named]
    return Table(
        [
            Column("Joint test (Wald)", [name for name, _ in named], numeric=False),
            Column("Chi-squared", [fixed(test.statistic, 2) for test in tests]),
            Column("df", [str(test.df) for test in tests]),
            Column("p", [p_value(test.p_value, brief=True) for test in tests]),
        ],
        note="Each tests that several coefficients are all zero. A small p for an interaction "
        "says that one effect depends on the other, and for a non-linear part that a straight "
        "line will not do.",
    )
