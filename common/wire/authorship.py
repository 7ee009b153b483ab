"""An analyst signs a study or a plan, and a site checks that it is asked for no more than that."""

from typing import Any

from pydantic import ValidationError

from fedlogit.common.errors import FedlogitError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.formula import Formula, Term
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.features import for_sites
from fedlogit.common.studies.live_sums import as_evaluated
from fedlogit.common.studies.signature import Signature, evaluation_name
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import PlanText
from fedlogit.common.wire.packing import pack, unpack


def signed(study: Study, keys: Keyring) -> Study:
    kept = {"analyst": None, "skip_refusals": study.skip_refusals}
    content = pack(for_sites(study).model_copy(update=kept))
    mark = Signature(name=keys.name, study=content, value=keys.sign(["study", content]))
    return study.model_copy(update={"analyst": mark})


def plan_text(plan: AnalysisPlan, analyst: Keyring | None = None) -> PlanText:
    content = pack(plan)
    if analyst is None:
        return PlanText(content=content)
    signature = analyst.sign(["plan", content])
    return PlanText(content=content, analyst=analyst.name, signature=signature)


def is_signed(text: PlanText, keys: Keyring) -> bool:
    """Whether the analyst that it names signed it."""
    statement: list[object] = ["plan", text.content]
    return keys.signed(text.analyst or "", statement, text.signature, analyst=True)


def is_authentic(study: Study, keys: Keyring) -> bool:
    """Whether its analyst signed it, or a study that leads to it."""
    mark = study.analyst
    if not (mark and keys.signed(mark.name, ["study", mark.study], mark.value, analyst=True)):
        return False
    try:
        return _follows(for_sites(study), Study.model_validate(unpack(mark.study)))
    except (ValidationError, FedlogitError):
        return False


def leads_to(asked: Study, study: Study) -> bool:
    """Whether a task's study is the one that was asked for, or its next step."""
    kept = {"skip_refusals": asked.skip_refusals}
    return _follows(for_sites(study), for_sites(asked).model_copy(update=kept))


def _follows(study: Study, asked: Study) -> bool:
    """It may differ in what the coordinator must fill in for the study's next step."""
    filled: dict[str, Any] = {"analyst": study.analyst, "skip_refusals": False}
    chosen = asked.method == "explorer" and asked.select is not None and study.select is None
    if chosen:
        used = tuple(need.name for need in study_needs(asked) if not need.optional)
        filled |= {"select": None, "complete_cases": used}
    if chosen or asked.parsed.unplaced:
        if not _within(study.parsed, asked.parsed, whole=not chosen):
            return False
        filled["formula"] = study.formula
    if asked.parsed.unplaced and asked.select and study.select:
        names = dict(zip(asked.parsed.terms, study.parsed.terms, strict=True))
        force = tuple(names[asked.parsed.term(name)].name for name in asked.select.force)
        if force == study.select.force:
            filled["select"] = asked.select.model_copy(update={"force": force})
    evaluates = asked.method == "explorer" and not asked.validation and study.validation
    if evaluates:
        filled |= {"name": evaluation_name(asked.name), "validation": study.validation}
        filled |= as_evaluated(asked.model_copy(update=filled))
    if evaluates or asked.skip_refusals:
        for key in "sites", "key_holders":
            given, now = getattr(asked, key), getattr(study, key)
            if given is None or (set(now) <= set(given) if now else key == "key_holders"):
                filled[key] = now
    return pack(asked.model_copy(update=filled)) == pack(study)


def _within(formula: Formula, asked: Formula, *, whole: bool) -> bool:
    def same(factor: Factor, given: Factor) -> bool:
        if isinstance(given.knots, int) and isinstance(factor.knots, tuple):
            spline = (factor.kind, factor.inner) == (given.kind, given.inner)
            return spline and len(factor.knots) <= given.knots
        return factor == given

    def alike(term: Term, given: Term) -> bool:
        return len(term.factors) == len(given.factors) and all(
            any(same(factor, each) for each in given.factors) for factor in term.factors
        )

    frames = [
        (f.outcome, f.intercept, f.offsets, f.site_intercept, f.group, f.strata, f.by_site)
        for f in (formula, asked)
    ]
    if frames[0] != frames[1]:
        return False
    if whole:
        return len(formula.terms) == len(asked.terms) and all(
            map(alike, formula.terms, asked.terms)
        )
    return all(any(alike(term, given) for given in asked.terms) for term in formula.terms)
