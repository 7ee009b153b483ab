"""Holds an analysis to the text that was approved, whatever the coordinator sends."""

from collections.abc import Sequence

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FedlogitError, PolicyError, WaitError
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.plans.variations import is_variation
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.cohort import narrowed
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import leads_to
from fedlogit.common.wire.messages import Proposal
from fedlogit.common.wire.packing import digest
from fedlogit.worker.plans.records import SitePlan, choices_of, site_plan


def approved_study(turn: Turn, run: str, study: Study, sites: Sequence[str]) -> Study:
    """The analysis as it was approved, with the keys that tasks leave out, such as `crude`.

    Raises WaitError while a person has yet to decide, and another error if nothing covers it.
    """
    assert study.plan is not None
    mark, known = study.plan, site_plan(turn, study.plan.run)
    if known is None or mark.revision > known.latest.revision:
        raise WaitError("the site has not been sent this revision of the plan")
    if known.ended == "closed":
        raise FedlogitError("the plan is closed")
    if known.ended or turn.now >= known.ends:
        raise FedlogitError("the plan has expired")
    if known.approved and (text := _approved_text(known, mark)):
        found = _matching(text, known.approved, study, sites)
        if found:
            if known.frozen and known.frozen.erased:
                raise FedlogitError(
                    "the site has erased the plan's rows; submit the plan again with "
                    "`refresh = true`"
                )
            _check_one_choice(turn, study, found)
            _check_one_run(turn, run, study)
            return found
    if known.refusal:
        raise FedlogitError(known.refusal)
    standing = known.standing
    if standing.decision == "approved" or not _matching(known.plan, known.latest, study, sites):
        raise PolicyError("approval", f"analysis {quoted(mark.analysis)} is not as in the plan")
    if standing.decision == "waiting":
        raise WaitError("waiting for approval at the site")
    did = "rejected the plan" if standing.decision == "rejected" else "took back the approval"
    reason = f": {standing.reason}" if standing.reason else ""
    raise PolicyError("approval", f"{standing.by} {did}{reason}")


def has_consent(turn: Turn, study: Study) -> bool:
    """Whether a person has agreed that this analysis may show the site's own totals."""
    known = study.plan and site_plan(turn, study.plan.run)
    return bool(
        known and study.plan and (study.plan.varies or study.plan.analysis) in known.consented
    )


def _approved_text(known: SitePlan, mark: PlanMark) -> AnalysisPlan | None:
    assert known.approved is not None
    plan = known.approved.text.plan
    variation = known.variations.get(mark.analysis)
    if variation is None:
        return plan
    if variation.like != mark.varies:  # nobody was shown it on rows of its own
        return None
    return plan.model_copy(update={"analyses": plan.analyses | {mark.analysis: variation.study}})


def _matching(
    plan: AnalysisPlan, proposal: Proposal, study: Study, sites: Sequence[str]
) -> Study | None:
    mark = study.plan
    assert mark is not None
    if mark.rows != proposal.rows or not {mark.analysis, mark.varies} <= {*plan.analyses, None}:
        return None
    if mark.varies and not (
        plan.variations and is_variation(plan.analyses[mark.analysis], plan.analyses[mark.varies])
    ):
        return None
    asked = narrowed(plan.study(mark, proposal.text.analyst))
    # The mark has the times of all the plan's curves, which an amendment of another may change.
    asked = asked.model_copy(update={"plan": mark})
    named = set(asked.sites or proposal.sites)
    # Whoever refuses is left out, and a live model is evaluated where it has rows.
    fewer = asked.skip_refusals or study.name != asked.name
    same_sites = set(sites) <= named if fewer else set(sites) == named
    same_study = study.analyst == asked.analyst and leads_to(asked, study)
    return asked if same_sites and same_study else None


def _check_one_run(turn: Turn, run: str, study: Study) -> None:
    """Each run of a private analysis spends its epsilon again, and a person has agreed to one."""
    if study.plan and study.private:
        key = choices_of(study.plan.run, study.plan.analysis) + "private run"
        if (first := turn.get(key)) is None:
            turn.put(key, run)
        elif first != run:
            raise PolicyError(
                "approval",
                "a private analysis runs once for each approval; to have it approved again, give "
                "it another name",
            )


def _check_one_choice(turn: Turn, study: Study, asked: Study) -> None:
    """A site cannot verify knots or selected terms. Many sets of them could close in on a row."""
    assert study.plan is not None
    if study.formula == asked.formula:
        return
    mark = study.plan
    text = digest(asked.model_copy(update={"plan": None})).hex()
    key = f"run/{mark.run}/formula/{mark.rows}/{text}/{study.select is None}"
    if (first := turn.get(key)) is None:
        turn.put(key, study.formula)
    elif first != study.formula:
        raise PolicyError("approval", "the site accepts one set of knots for each analysis")
