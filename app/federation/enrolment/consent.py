"""A charter that came through the broker waits in the home until a person accepts it.

The coordinator's signature does not vouch for a newcomer's keys, which it could have made up.
Only the newcomer can, by saying that the roster with this fingerprint has its own.
"""

from collections.abc import Collection
from dataclasses import dataclass

from fedlogit.common.base.spelling import listed
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import COORDINATOR, fingerprint
from fedlogit.federation import files
from fedlogit.federation.documents import Charter, same_fingerprint
from fedlogit.federation.enrolment import joining
from fedlogit.federation.home import Home


@dataclass(frozen=True)
class Offer:
    charter: Charter
    changes: tuple[str, ...]
    #: It brings keys that this party does not trust yet.
    needs_fingerprint: bool
    #: Those who must say themselves that the fingerprint matches.
    witnesses: tuple[str, ...]
    #: This party has pinned no roster yet.
    first: bool

    @property
    def token(self) -> str:
        """Binds a decision to what was shown, and does not give the fingerprint away."""
        return fingerprint(self.charter.signature).replace("-", "")

    @property
    def summary(self) -> str:
        return f"Roster {self.charter.roster.serial} awaits consent: {'; '.join(self.changes)}."

    def check_fingerprint(self, typed: str) -> None:
        if not typed and self.needs_fingerprint:
            raise InputError("this roster brings new keys, so it needs its fingerprint")
        # The right one is not shown: it must come from the other parties.
        if typed and not same_fingerprint(typed, self.charter.roster.fingerprint):
            raise InputError(
                f"roster {self.charter.roster.serial}, which waits here, does not have that "
                "fingerprint; unless it was mistyped or the roster has changed since, this party "
                "was sent another roster than the others"
            )


def waiting(home: Home) -> Offer | None:
    if not home.offer_path.exists():
        return None
    charter = load_json(home.offer_path, Charter)
    return _compared(home, charter) if _is_news(home, charter) else None


def offer_first(home: Home, charter: Charter) -> None:
    joining.check(home, charter)
    if not home.offer_path.exists() or load_json(home.offer_path, Charter) != charter:
        files.save(home.offer_path, charter)


def receive(home: Home, charter: Charter) -> str:
    """At a running party. Returns what there is to tell, if anything."""
    charter.check_belongs(home.roster())
    earlier = waiting(home)
    if not _is_news(home, charter) or (earlier and _age(charter) <= _age(earlier.charter)):
        return ""
    joining.check(home, charter)
    if not (offer := _compared(home, charter)).changes:
        joining.install(home, charter)
        return "took up a renewed certificate"
    files.save(home.offer_path, charter)
    return f"{offer.summary} See `fedlogit federation accept`."


def accept(home: Home, typed: str, heard: Collection[str], shown: str | None = None) -> Offer:
    offer = waiting(home)
    if offer is None:
        raise InputError(f"no roster awaits the consent of {home.name}")
    if shown is not None and shown != offer.token:
        raise InputError("a newer roster has arrived since this one was shown; look at it again")
    offer.check_fingerprint(typed)
    if unheard := [name for name in offer.witnesses if name not in heard]:
        raise InputError(
            f"the fingerprint matches, and the roster has the keys of {home.name}: tell the "
            f"others so. It is not pinned until you have heard the same from {listed(unheard)}"
        )
    joining.install(home, offer.charter)
    return offer


def _age(charter: Charter) -> tuple[int, float]:
    return charter.roster.serial, charter.issued.timestamp()


def _is_news(home: Home, charter: Charter) -> bool:
    if not home.roster_path.exists():
        return True
    # After a restore or a crash, the roster may be ahead of its charter or behind it.
    pinned = home.roster().serial, load_json(home.charter_path, Charter).issued.timestamp()
    return _age(charter) > pinned


def _compared(home: Home, charter: Charter) -> Offer:
    pinned = home.roster_path.exists()
    before, after = home.roster().members if pinned else {}, charter.roster.members
    present = [name for name in after if name != COORDINATOR and not after[name].revoked]
    new = [name for name in present if name not in before and name != home.name]
    sites = charter.roster.sites
    changes = [f"{name} joins as {'a site' if name in sites else 'an analyst'}" for name in new]
    changes += (
        f"{name} is revoked"
        for name, member in after.items()
        if member.revoked and not (name in before and before[name].revoked)
    )
    if not pinned:
        changes.insert(0, f"{home.name} joins federation {charter.roster.federation}")
    else:
        held = load_json(home.charter_path, Charter)
        if held.broker != charter.broker:
            changes.append(f"the broker moves to {', '.join(charter.broker)}")
        if held.authority != charter.authority:
            changes.append("the certificate authority changes")
        if not changes and after != before:
            changes.append("a party's entry changes")
    # An analyst is in no sum, and relies on the coordinator's keys alone.
    witnesses = tuple(new) if home.name in sites else ()
    return Offer(charter, tuple(changes), not set(after) <= set(before), witnesses, not pinned)
