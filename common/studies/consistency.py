"""What the consistency check looks at, and what a site answers about each variable."""

from dataclasses import dataclass

from fedlogit.common.formulas.design import Design
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

#: A site's flag goes in one of these grades, by the share of the variance that it accounts for.
#: One odd site makes the others differ from their rest too, but by less.
GRADES = (0.4, 0.13, 0.045, 0.0)
#: After the grades: it is flagged and all but constant; it is stuck at one value; it varies freely.
FLAT, STUCK, VARIED = range(len(GRADES), len(GRADES) + 3)
WIDTH = VARIED + 1


@dataclass(frozen=True)
class Checked:
    name: str
    #: Of the profile, where the outcome comes last. One, or one for each level but a reference.
    columns: list[int]


def checked_variables(design: Design) -> list[Checked]:
    """Each variable with a term of its own, untransformed if it can be; and the outcome."""
    found: dict[str, Checked] = {}
    alone = [term for term in design.formula.terms if len(term.factors) == 1]
    for term in sorted(alone, key=lambda term: term.factors[0].kind != "column"):
        (factor,), columns = term.factors, design.term_columns[term.name]
        name = factor.variables[0] if len(factor.variables) == 1 else factor.name
        if columns:
            levelled = design.parts[columns[0]][0].level is not None
            found.setdefault(name, Checked(name, columns if levelled else columns[:1]))
    return [*found.values(), Checked(design.formula.outcome.name, [len(design.names)])]


def columns_as_read(study: Study, *, in_sample: bool = False) -> list[str]:
    """The numeric columns that the check of the profile misses, or sees only after `include`.

    Table 1 has no such check, and nor has the evaluation `in_sample` of an EXPLORER study.
    """
    if study.private or (study.summarises and not study.describe):
        return []
    formula = study.parsed
    alone = [formula.outcome, *(t.factors[0] for t in formula.terms if len(t.factors) == 1)]
    seen = {name for factor in alone if factor.kind == "column" for name in factor.variables}
    if study.describe or in_sample:
        seen = set()
    if formula.outcome.kind == "cbind":  # These counts grow with the size of the site.
        seen |= set(formula.outcome.variables)
    seen -= {name for condition in study.conditions for name in condition.variables}
    if formula.outcome.kind == "Surv":  # A small site's mean time would be that of few patients.
        seen |= set(formula.outcome.variables)
    numeric = (
        n for n in study_needs(study) if n.kind not in ("categorical", "binary", "id", "date")
    )
    return [need.name for need in numeric if need.name not in seen]
