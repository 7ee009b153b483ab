"""The coordinator's invitations: making them, and answering those who come with one."""

import logging
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.base.schema import Record
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import Identity, Member, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Charter, Invitation, Reply, Request, check_site_name
from fedlogit.federation.enrolment import admission
from fedlogit.federation.home import Home

log = logging.getLogger(__name__)

#: Where guests write to. No party's name starts as this and the guests' logins do.
ENROLMENT_QUEUE = "_door"


class Guest(Record):
    """What the coordinator keeps of an invitation, none of it secret."""

    name: str
    analyst: bool
    member: Member
    expires: AwareDatetime
    withdrawn: bool = False

    @property
    def valid(self) -> bool:
        return not self.withdrawn and datetime.now(UTC) < self.expires


class _Guests(Record):
    format: Literal[1] = 1
    by_login: dict[str, Guest]


def guests(home: Home) -> dict[str, Guest]:
    """By their logins at the broker."""
    path = home.path / "invited.json"
    return load_json(path, _Guests).by_login if path.exists() else {}


def awaited(home: Home) -> dict[str, Guest]:
    """By name, those who can still join and have not."""
    members = home.roster().members
    return {g.name: g for g in guests(home).values() if g.valid and g.name not in members}


def expected_roster(home: Home) -> Roster:
    """For the broker, which then needs no change as each joins. The keys are stand-ins."""
    roster = home.roster()
    coming = {name: guest.member for name, guest in awaited(home).items()}
    return roster.model_copy(update={"members": roster.members | coming})


def file_of(home: Home, name: str) -> Path:
    return home.path / "invitations" / f"{name}.invitation"


def check_names(names: Sequence[str], taken: Sequence[str] = ()) -> None:
    for position, name in enumerate(names):
        check_site_name(name, [*taken, *names[:position]])


def invite(home: Home, sites: Sequence[str], analysts: Sequence[str], days: int) -> list[Path]:
    """A new invitation takes the place of an unused one for the same name."""
    names, lifetime = [*sites, *analysts], timedelta(days=days)
    with admission.editing(home) as roster:
        others = {name: guest for name, guest in awaited(home).items() if name not in names}
        check_names(names, [*roster.members, *others])
        count = len(roster.sites) + len(sites) + sum(not g.analyst for g in others.values())
        if count > MAX_SITES:
            raise InputError(f"{count} sites are more than the limit of {MAX_SITES}")
        authority, known = admission.authority_of(home), _without(guests(home), names)
        files.private_folder(folder := home.path / "invitations")
        files.adopt(folder, home.path)
        for name in names:
            guest, key = Identity.generate(f"_guest-{secrets.token_hex(8)}"), certificates.new_key()
            certificate = authority.certify_party(
                guest.name, certificates.public_key(key), lifetime
            )
            made = Invitation(
                federation=roster.federation,
                name=name,
                analyst=name in analysts,
                expires=certificates.expiry(certificate),
                broker=home.settings.broker,
                authority=authority.certificate,
                coordinator=home.identity.member,
                guest=guest,
                certificate=certificate,
                tls_key=key,
            )
            files.save(file_of(home, name), made, secret=True)
            known[guest.name] = Guest(
                name=name, analyst=made.analyst, member=guest.member, expires=made.expires
            )
        _keep(home, known)
    return [file_of(home, name) for name in names]


def withdraw(home: Home, name: str) -> bool:
    """End any invitation of that name. True if it was unused, so that there is nobody to revoke."""
    with admission.editing(home):
        unused = name in awaited(home)
        if any(guest.name == name for guest in guests(home).values()):
            _keep(home, _without(guests(home), [name]))
            file_of(home, name).unlink(missing_ok=True)
        return unused


def answer(home: Home, login: str, request: Request) -> Reply:
    """A guest asks again and again, until all have joined."""
    try:
        with admission.editing(home) as roster:
            guest = guests(home)[login]
            name, known = guest.name, roster.members.get(guest.name)
            if guest.withdrawn:
                raise InputError(f"the invitation of {name} was withdrawn or replaced")
            if (request.name, request.member.analyst) != (name, guest.analyst):
                role = "an analyst" if guest.analyst else "a site"
                raise InputError(f"the invitation is for {name} alone, as {role}")
            if request.member.revoked or (known and known.revoked):
                raise InputError(f"{name} was revoked; it needs an invitation under a new name")
            if known and known != request.member:
                raise InputError(
                    f"the invitation of {name} has been used already, with other keys. Unless "
                    f"that was {name} itself, an impostor is on the roster: tell every party to "
                    "accept no roster until the coordinator has revoked that name"
                )
            if not known and not guest.valid:
                raise InputError(f"the invitation of {name} has expired; ask for a new one")
            if name not in load_json(home.charter_path, Charter).roster.members:
                admission.enter(home, roster, request)
                file_of(home, name).unlink(missing_ok=True)
                log.info("%s has joined by invitation", name)
            charter = load_json(home.charter_path, Charter)
            return Reply(charter=charter, awaited=tuple(awaited(home)))
    except InputError as error:
        log.warning("refused a request to join: %s", error)
        return Reply(refusal=str(error))


def _without(known: Mapping[str, Guest], names: Sequence[str]) -> dict[str, Guest]:
    """They stay listed, to be told so and to have their rights at the broker overwritten."""
    return {
        login: guest.model_copy(update={"withdrawn": True}) if guest.name in names else guest
        for login, guest in known.items()
    }


def _keep(home: Home, known: dict[str, Guest]) -> None:
    files.save(home.path / "invited.json", _Guests(by_login=known))
