"""A site's side of enrolment. Its private keys are made here and never leave its home."""

from pathlib import Path
from typing import Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.transport.address import Broker
from fedlogit.common.wire.identity import Identity, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Charter, Request, check_site_name, same_fingerprint
from fedlogit.federation.enrolment.admission import require_enrolled
from fedlogit.federation.home import Home, Settings

_UNVOUCHED = "unvouched.json"


def request(path: Path, name: str, *, analyst: bool = False) -> tuple[Home, Request]:
    check_site_name(name)
    home = Home.create(path, Identity.generate(name, analyst=analyst), Settings())
    return home, write_request(home)


def write_request(home: Home) -> Request:
    if not home.tls_key_path.exists():
        files.write(home.tls_key_path, certificates.new_key(), secret=True)
    made = Request(
        name=home.name,
        member=home.identity.member,
        certificate_request=certificates.signing_request(home.name, files.read(home.tls_key_path)),
    )
    files.save(home.request_path, made)
    return made


def pin(home: Home, charter_path: Path, fingerprint: str) -> None:
    require_enrolled(home)
    charter = load_json(charter_path, Charter)
    # The right one is not shown: it must come from the other parties, not from the file in doubt.
    if not same_fingerprint(fingerprint, charter.roster.fingerprint):
        raise InputError(
            f"the roster in {charter_path} does not have that fingerprint; check it with the "
            "coordinator, as the file may be out of date or changed on its way"
        )
    install(home, charter, str(charter_path))


def check(home: Home, charter: Charter, source: str = "the charter") -> None:
    """All that can be told from the charter itself. Whose keys it lists, only a person can."""
    if not charter.is_authentic:
        raise InputError(f"{source} was changed after the coordinator signed it")
    if home.roster_path.exists():
        _check_succession(home.roster(), charter.roster)
    _check_own_place(home, charter)
    if home.charter_path.exists():
        held = load_json(home.charter_path, Charter)
        if held.roster == charter.roster and held.issued > charter.issued:
            raise InputError(f"{source} is older than the charter already pinned")


def install(home: Home, charter: Charter, source: str = "the charter") -> None:
    with files.locked(home.path / "roster.lock", "another command is pinning a roster", 30):
        check(home, charter, source)
        _note_unvouched(home, charter.roster)
        certificate_path = home.certificate_path(home.name)
        certificate_path.parent.mkdir(exist_ok=True)
        files.adopt(certificate_path.parent, home.path)
        files.write(certificate_path, charter.certificates[home.name])
        files.write(home.authority_path, charter.authority)
        files.save(home.charter_path, charter)
        # Last, as this is what a running worker watches.
        files.save(home.roster_path, charter.roster)


class _Unvouched(Record):
    format: Literal[1] = 1
    names: tuple[str, ...]


def unvouched(home: Home) -> frozenset[str]:
    """Those first seen as revoked. They cannot confirm a fingerprint, so they may be made up."""
    path = home.path / _UNVOUCHED
    return frozenset(load_json(path, _Unvouched).names if path.exists() else ())


def _note_unvouched(home: Home, roster: Roster) -> None:
    known = home.roster().members if home.roster_path.exists() else {}
    if new := {name for name, m in roster.members.items() if m.revoked and name not in known}:
        files.save(home.path / _UNVOUCHED, _Unvouched(names=tuple(sorted(new | unvouched(home)))))


def follow_revocations(home: Home, charter: Charter) -> None:
    """After a restore. New members are left to `pin`, as only a fingerprint vouches for them."""
    charter.check_belongs(ours := home.roster())
    revoked = {n: m for n, m in charter.roster.members.items() if m.revoked and n in ours.members}
    if home.name in revoked:
        raise InputError(f"{home.name} was revoked since; it must join again under a new name")
    members = ours.members | revoked
    newer = members == charter.roster.members and charter.roster.serial > ours.serial
    roster = charter.roster if newer else ours.model_copy(update={"members": members})
    files.save(home.roster_path, roster)


def _check_own_place(home: Home, charter: Charter) -> None:
    listed = charter.roster.members.get(home.name)
    if listed is None:
        raise InputError(f"{home.name} is not on this roster: the coordinator has yet to admit it")
    if listed.revoked:
        raise InputError(f"{home.name} is revoked on this roster; stop its worker")
    if listed != home.identity.member:
        raise InputError(f"this roster gives {home.name} keys that are not its own")
    own_key = certificates.public_key(files.read(home.tls_key_path))
    certificate = charter.certificates.get(home.name)
    if certificate is None or certificates.certified_key(certificate) != own_key:
        raise InputError(f"this charter has no certificate for the TLS key of {home.name}")
    Broker(charter.broker, ca=home.authority_path)


def _check_succession(old: Roster, new: Roster) -> None:
    """A roster only ever gains and revokes members. With a swapped key, masks could be undone."""
    if new.federation != old.federation:
        raise InputError(f"this roster is of another federation than {old.federation}")
    if new.serial < old.serial:
        raise InputError(f"roster {new.serial} is older than roster {old.serial}, which is pinned")
    if new.serial == old.serial and new != old:
        raise InputError(
            f"this roster differs from the pinned one, yet both are number {old.serial}"
        )
    for name, before in old.members.items():
        after = new.members.get(name)
        if after is None or (after.signing, after.agreement) != (before.signing, before.agreement):
            raise InputError(f"this roster changes or drops the keys of {name}")
        if after.analyst != before.analyst:
            raise InputError(f"this roster changes whether {name} is a site or an analyst")
        if before.revoked and not after.revoked:
            raise InputError(f"this roster brings back {name}, which was revoked")
