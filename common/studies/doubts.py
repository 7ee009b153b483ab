"""What a study's own words give cause to doubt, for an analyst who cannot see the sites' data."""

import re

import numpy as np

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import COMPARISONS
from fedlogit.common.formulas.tokens import spell
from fedlogit.common.studies.study import Study

_CODE_NAME = re.compile(
    r"(.* )?(id|code|cd|concept|conceptid|icd( ?\d+)?( ?cm)?|snomed( ?ct)?|sctid|loinc|rxnorm"
    r"|rxcui|cpt ?4?|drg|zip|zipcode|postcode|fips|itemid)( \d)?"
)


def doubts_without_data(study: Study) -> list[str]:
    """On one machine, the warnings that come from the rows themselves take their place."""
    found = [
        f"{quoted(name)} was taken as a measurement, but its name suggests codes. {if_codes(name)}"
        for name in measurements(study)
        if is_named_as_code(name)
    ]
    tested: set[str] = set()
    for condition in study.conditions:
        tested.update(condition.variables if np.isnan in condition.steps else ())
        if negates_in(condition) and (names := [n for n in condition.variables if n not in tested]):
            found.append(
                f"Any rows for which {quoted(condition.name)} has no answer, for lacking "
                f"{listed(names)}, were left out, though R may keep them. `fedlogit check` counts "
                f"them at a site. {to_keep(names[0])}"
            )
    return found


def measurements(study: Study) -> list[str]:
    """The variables that are used as amounts, and that the study does not declare to be such."""
    names = {
        name
        for factor in study.parsed.factors
        if factor.kind in ("column", "rcs", "arithmetic")
        and not any(step in COMPARISONS.values() for step in factor.steps)
        for name in factor.variables
    }
    return sorted(names - {name for name, v in study.variables.items() if v.levels or v.range})


def is_named_as_code(name: str) -> bool:
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return bool(_CODE_NAME.fullmatch(words.strip().casefold()))


def negates_in(condition: Factor) -> bool:
    """R's `%in%` takes a missing value as no match, so its opposite keeps such a row."""
    compared = re.search(r"\)\s*[=!]=\s*(FALSE|TRUE|[FT01])\b", condition.name)
    return "%in%" in condition.name and (np.logical_not in condition.steps or bool(compared))


def if_codes(name: str) -> str:
    return (
        f"If they are categories, write C({spell(name)}) in the formula or give its `levels`; if "
        "they are amounts, give its `range`."
    )


def to_keep(name: str) -> str:
    return f"To keep them, add `| is.na({spell(name)})` to the condition."
