"""Reading Surv() and strata(), and checking the times that a site has for them."""

from collections.abc import Iterator

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.tokens import Tokens, spell
from fedlogit.common.models.base import Fault

#: In strata(), this word stands for the sites of the study.
SITE = "site"
#: The start of a row that has none, so that it is at risk for an event at time zero.
NO_ENTRY = -1.0
SURV_USAGE = "Surv() takes a time and a status, or a start, a stop and a status"


def surv(parts: list[Factor]) -> Factor:
    """The status's steps come first, so that the factor's own value is the status."""
    *times, status = parts
    text = f"Surv({', '.join(part.source for part in parts)})"
    steps = tuple(step for part in (status, *times) for step in part.steps)
    return Factor(text, text, "Surv", steps, inner=tuple(parts))


def unknown_status(outcome: Factor) -> str:
    status = outcome.inner[-1].source
    return (
        f"unknown status code: over all sites, {quoted(status)} is neither 0 and 1, nor 1 and 2. "
        f"If it has several kinds of event, say which is meant, as in Surv(time, {status} == 1). "
        "If sites code it differently, recode it in their data settings"
    )


def read_strata(tokens: Tokens) -> list[Factor]:
    """The columns of one strata(), which comes next. `site` is among them if it was written."""
    first, found = tokens.next, []
    tokens.expect("strata", "(")
    while True:
        token = tokens.take()
        if token.kind != "name" or tokens.next.text not in (",", ")"):
            raise tokens.error("strata() takes columns, as in strata(site, grade)", first)
        name = token.text.strip("`")
        found.append(Factor(name, spell(name), "C", (name,)))
        if tokens.take().text == ")":
            return found


def time_faults(outcome: Factor, times: list[Floats]) -> Iterator[Fault]:
    """`times` are the stop times, after any start times."""
    names = [quoted(part.name) for part in outcome.inner]
    for name, values in zip(names, times, strict=False):
        yield Fault(values < 0, f"has a negative time in {name}", "a negative time")
    if len(times) == 2:
        message = f"has a stop before its start: {names[1]} is less than {names[0]}"
        yield Fault(times[1] < times[0], message, "a stop before its start")
