"""A site's account of the differential privacy that it has spent, over all analysts and studies."""

from dataclasses import dataclass

from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.disclosure.plain import shape_concerns
from fedlogit.common.errors import FedlogitError
from fedlogit.common.privacy.accounting import WHOLE, epsilon_of, rho_of
from fedlogit.common.privacy.studies import cost
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.review import SiteStudy, site_studies

#: The kinds of concern that are the account's.
KINDS = "budget", "frozen"


@dataclass(frozen=True)
class Balance:
    #: In rho: what has been released, and what open studies may still release.
    spent: float
    promised: float
    #: The store was restored or lost, and nobody has confirmed the account since.
    frozen: bool

    @classmethod
    def of(cls, state: State) -> "Balance":
        accounts = filter(None, (state.get(_key(each.run)) for each in _open(state)))
        promised = sum(own["rho"] * (1 - own["shares"] / WHOLE) for own in accounts)
        frozen = state.get("memory/lost") != state.get("privacy/confirmed")
        return cls(state.get("privacy/spent") or 0.0, promised, frozen)


def _open(state: State) -> list[SiteStudy]:
    studies = site_studies(state)
    return [s for s in studies if s.study.private and s.approval not in ("rejected", "withdrawn")]


def _key(run: str) -> str:
    return f"run/{run}/privacy"


def concerns(state: State, policy: Policy, study: Study, run: str) -> list[Concern]:
    """Why a private study must wait for a person, as the account stands now."""
    balance, found = Balance.of(state), []
    if balance.frozen:
        text = (
            "the site's store was restored or lost, so its privacy account may lack some studies. "
            "Approving confirms it: first lower `epsilon_budget` to allow for any that it "
            "lacks, and reject a study that began before the restore"
        )
        found.append(Concern(kind="frozen", text=text))
    total = balance.spent + balance.promised + cost(study)
    allowed = rho_of(policy.epsilon_budget, policy.delta_budget) * (1 + 1e-9)
    if total > allowed and state.get(_key(run)) is None:
        waiting = (s for s in _open(state) if s.run != run and not state.get(_key(s.run)))
        more = sum(cost(each.study) for each in waiting)
        alone, together = (epsilon_of(total + rho, policy.delta_budget) for rho in (0, more))
        others = f" ({together:.3g} with the others that wait)" if more else ""
        text = (
            f"it would take the site's total to epsilon {alone:.3g}{others}, beyond its "
            f"`epsilon_budget` of {policy.epsilon_budget:g}. With little noise, the totals are as "
            "good as exact, and no disclosure rule screens them"
        )
        shape = (each.model_copy(update={"kind": "budget"}) for each in shape_concerns(study))
        found += [Concern(kind="budget", text=text), *shape]
    return found


def confirm(turn: Turn) -> None:
    turn.put("privacy/confirmed", turn.get("memory/lost"))
    turn.audit("confirmed the privacy account", study="")


def promise(turn: Turn, study: Study, run: str) -> None:
    """Sets aside the whole cost, so that no study stalls half spent. Closing it frees the rest."""
    if turn.get(_key(run)) is None:
        turn.put(_key(run), {"rho": cost(study), "shares": 0})


def spend(turn: Turn, run: str, shares: int) -> None:
    """In the turn that releases the answer, so that both are stored or neither is."""
    own = turn.get(_key(run))
    if own["shares"] + shares > WHOLE:
        raise FedlogitError("the study asks for more than its epsilon allows")
    turn.put(_key(run), own | {"shares": own["shares"] + shares})
    turn.put("privacy/spent", (turn.get("privacy/spent") or 0.0) + own["rho"] * shares / WHOLE)


def statement(state: State, policy: Policy) -> dict[str, float | bool]:
    """For people, in epsilon at the policy's delta. Epsilons add up more slowly than numbers do."""
    balance, delta = Balance.of(state), policy.delta_budget
    used = balance.spent + balance.promised
    left = rho_of(policy.epsilon_budget, delta) - used if used else None
    return {
        "epsilon_budget": policy.epsilon_budget,
        "delta_budget": delta,
        "epsilon_spent": epsilon_of(balance.spent, delta),
        # The most that one more study can have without waiting for a person.
        "epsilon_left": policy.epsilon_budget if left is None else epsilon_of(left, delta),
        "frozen": balance.frozen,
        "required": policy.require_privacy,
    }
