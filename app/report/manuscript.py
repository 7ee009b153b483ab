"""Tables of effects and tests that paste into a manuscript."""

from collections.abc import Sequence
from typing import NamedTuple

from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.report import content, inference, naming
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.contrasts import Estimates
from fedlogit.report.numbers import count, fixed, p_value
from fedlogit.report.terms import Effect, Terms
from fedlogit.report.wording import Wording

_CRUDE = "Crude"
_APPROXIMATE = " A test over several terms uses the pooled covariance, and is approximate."


class Beside(NamedTuple):
    """Another fit that the model is set against."""

    name: str
    #: What the model itself is called next to it.
    against: str
    meaning: str
    fit: Estimates

    def rows(self, effects: Sequence[Effect]) -> list[Coefficient | None]:
        lacks = "within" if self.name == _CRUDE else "alone"
        return [None if each.scope == lacks else self.fit.of(each.weights) for each in effects]


def beside(found: StudyResult, terms: Terms) -> list[Beside]:
    others = []
    if extension := found.extension:
        direct = Estimates(found, terms.names, extension.direct, extension.direct_covariance)
        others.append(Beside("Direct", "Extended", "the fit to the sites' records alone", direct))
    if (imputed := found.imputation) and imputed.complete_cases:
        fit = Estimates(found, terms.names, imputed.complete_cases, imputed.complete_covariance)
        alone = f"the fit to the {count(imputed.complete_n or 0)} complete records alone"
        others.append(Beside("Complete-case", "Imputed", alone, fit))
    if found.crude:
        crude = Estimates(found, terms.names, found.crude, found.crude_covariance)
        alone = "each predictor alone" + " with the site effects" * bool(found.site_effects)
        alone += ", keeping the random intercept" * bool(found.group_effects)
        others.append(Beside(_CRUDE, "Adjusted", alone, crude))
    return others


def measures(found: StudyResult) -> str:
    """What a table or plot of the effects shows, as in "odds ratios for death"."""
    ratio, subject = inference.ratio_name(found), naming.subject(found)
    if not ratio and (name := naming.outcome(found).name) in found.variables:
        subject = Wording(found.variables).with_unit(name)
    return f"{ratio}s for {subject}" if ratio else f"differences in the mean of {subject}"


def effects(found: StudyResult, terms: Terms) -> Table:
    others, shown = beside(found, terms), list(terms.each_effect(overall=bool(found.crude)))
    measure = inference.ratio_name(found) or "difference"
    labels: list[str] = []
    places, heading = [], ""
    for effect in shown:
        # The row of a crude effect is also the heading of its adjusted ones.
        labels += [effect.heading] * (effect.heading not in ("", heading, *labels[-1:]))
        heading = effect.heading
        places.append(len(labels))
        labels.append(INDENT * bool(heading) + ", ".join(filter(None, (effect.label, effect.per))))

    columns = [Column("Predictor", labels, numeric=False)]
    own = Beside(", ".join(other.against for other in others), "", "", terms.fit)
    scope = content.interval_name(found).replace(" CI", "\N{NO-BREAK SPACE}CI")
    for fit in *others, own:
        values, tests = [""] * len(labels), [""] * len(labels)
        for place, row in zip(places, fit.rows(shown), strict=True):
            if row:
                (value,), (interval,) = content.effects(found, [row], brief=True)
                values[place] = f"{value} ({interval})" if interval else value
                tests[place] = p_value(row.p_value, brief=True) * inference.has_tests(found)
        title = f"{fit.name} {measure}".strip().capitalize()
        columns += [
            Column(title if found.penalty else f"{title} ({scope})", values),
            Column("p", tests),
        ]
    notes = [*(f"{other.name}: {other.meaning}." for other in others), terms.note]
    return Table(columns, note=" ".join(filter(None, notes)))


def joint_tests(found: StudyResult, terms: Terms) -> Table | None:
    """A term with one coefficient has its test in its own row, unless it is an interaction."""
    if not inference.has_tests(found):
        return None
    products = {term.name for term in terms.design.formula.terms if len(term.factors) > 1}
    # The test of a term that is within an interaction holds only where the other factor is 0.
    sets = {term.name: set(term.factors) for term in terms.design.formula.terms}
    inner = {name for name, own in sets.items() if any(own < other for other in sets.values())}
    whole = [test for test in found.term_tests if test.term not in inner]
    further = list(filter(None, terms.tests()))
    named = [
        *((terms.term_label(t.term), t) for t in whole if t.df > 1 or t.term in products),
        *((f"{terms.term_label(t.term)}: non-linear", t) for t in found.nonlinearity_tests),
        *((test.term, test) for test in further),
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
        "line will not do." + _APPROXIMATE * bool(found.imputation and further),
    )
