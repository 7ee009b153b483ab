"""The coordinator's side of enrolment. After a crash, any step can be run again."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

from fedlogit.common.base.typed_files import load_json, validated
from fedlogit.common.errors import InputError
from fedlogit.common.transport.address import Broker
from fedlogit.common.wire.identity import COORDINATOR, Identity, Member, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.certificates import Authority, PublicKey
from fedlogit.federation.documents import Charter, Request, check_site_name, same_fingerprint
from fedlogit.federation.enrolment.trial import new_federation_id
from fedlogit.federation.home import Home, Settings


def create(path: Path, broker: Broker) -> Home:
    _check_public(broker)
    identity = Identity.generate(COORDINATOR)
    roster = Roster(federation=new_federation_id(), members={COORDINATOR: identity.member})
    authority, key = Authority.generate(roster.federation), certificates.new_key()
    home = Home.create(path, identity, Settings(broker=broker.urls))
    files.write(home.authority_key_path, authority.key, secret=True)
    files.write(home.authority_path, authority.certificate)
    files.write(home.tls_key_path, key, secret=True)
    home.certificate_path(COORDINATOR).parent.mkdir()
    _certify(home, COORDINATOR, certificates.public_key(key))
    _publish(home, roster)
    return home


def admit(home: Home, request_path: Path, fingerprint: str, *, analyst: bool = False) -> str:
    """Return the name of the site or analyst."""
    with editing(home) as roster:
        request = load_json(request_path, Request)
        # The right one is not shown: it must come from the site, not from the file in doubt.
        if not same_fingerprint(fingerprint, request.fingerprint):
            raise InputError(
                f"{request_path} does not have that fingerprint; check it with the site, "
                "as the file may have been changed on its way"
            )
        # Someone who is trusted only to ask must not become a partner in sums unnoticed.
        if request.member.analyst != analyst:
            role, flag = ("a site", "without") if analyst else ("an analyst", "with")
            raise InputError(
                f"{request.name} asks to join as {role}; if so intended, admit it {flag} --analyst"
            )
        enter(home, roster, request)
        return request.name


def enter(home: Home, roster: Roster, request: Request) -> None:
    """While `editing`, for a request whose origin has been checked."""
    name, key = request.name, certificates.requested_key(request.certificate_request)
    known = roster.members.get(name)
    if known and known.revoked:
        raise InputError(
            f"{name} was revoked, and its old certificate would work again under that name; "
            "the site needs a new name and a new request"
        )
    if name == COORDINATOR or known != request.member or key != _certified_key(home, name):
        check_site_name(name, roster.members)
        _check_keys(home, request.member)
        roster = _with_member(roster, name, request.member)
    _certify(home, name, key)
    _publish(home, roster)


def revoke(home: Home, site: str) -> None:
    with editing(home) as roster:
        if site == COORDINATOR or site not in roster.members:
            kinds = "sites or analysts" if roster.analysts else "sites"
            raise InputError(f"{site!r} is not one of the {kinds}: {', '.join(roster.admitted)}")
        if site in roster.admitted:
            revoked = roster.members[site].model_copy(update={"revoked": True})
            roster = _with_member(roster, site, revoked)
        _publish(home, roster)


def renew(home: Home) -> None:
    """Certify the same keys afresh, so that sites need send nothing."""
    with editing(home) as roster:
        for party in (COORDINATOR, *roster.admitted):
            _certify(home, party, _certified_key(home, party))
        _publish(home, roster)


def recall(home: Home, charter: Charter) -> list[str]:
    """Take back the changes to the roster that a restore undid, from a charter that has them.

    Returns the sites concerned. Members are only ever added and revoked, so the two can be merged.
    """
    with editing(home) as ours:
        charter.check_belongs(ours)
        theirs = charter.roster
        members = theirs.members | ours.members
        for name, member in theirs.members.items():
            if members[name].signing != member.signing:
                raise InputError(f"two sites were admitted as {name}; revoke that name")
            if member.revoked:
                members[name] = member
        changed = [name for name in members if members[name] != ours.members.get(name)]
        if not changed and (theirs.serial < ours.serial or theirs == ours):
            return []
        merged = ours.model_copy(
            update={"members": members, "serial": max(ours.serial, theirs.serial) + 1}
        )
        if members == theirs.members and theirs.serial > ours.serial:
            merged = theirs
        for site in set(merged.admitted) - set(ours.members):
            files.write(home.certificate_path(site), charter.certificates[site])
        _publish(home, merged, after=charter.issued)
        return changed


def authority_of(home: Home) -> Authority:
    return Authority(files.read(home.authority_path), files.read(home.authority_key_path))


def require_enrolled(home: Home) -> None:
    if home.settings.trial:
        raise InputError(
            f"{home.path} belongs to a trial federation, which has fixed sites and no "
            "certificates; start a real one with `fedlogit federation create`"
        )


@contextmanager
def editing(home: Home) -> Iterator[Roster]:
    require_enrolled(home)
    _check_public(Broker(home.settings.broker))
    with files.locked(home.path / "roster.lock", "another command is changing the roster", 30):
        yield home.roster()


def _check_public(broker: Broker) -> None:
    """These addresses go to every site in the charter."""
    if any("@" in urlsplit(url).netloc for url in broker.urls):
        raise InputError("leave the user and password out of the broker URL: certificates log in")
    if not all(address.secure for address in broker.addresses):
        raise InputError(
            "the broker URL must start with amqps://; for a trial, use `fedlogit init`"
        )
    if len({address.vhost for address in broker.addresses}) > 1:
        raise InputError("the broker URLs must all name the same virtual host")


def _check_keys(home: Home, member: Member) -> None:
    try:
        theirs = X25519PublicKey.from_public_bytes(bytes.fromhex(member.agreement))
        home.identity.agreement_key.exchange(theirs)
    except ValueError:
        raise InputError("the request's agreement key is unusable") from None


def _with_member(roster: Roster, name: str, member: Member) -> Roster:
    changed = {"serial": roster.serial + 1, "members": roster.members | {name: member}}
    return validated(Roster, dict(roster) | changed, f"cannot admit {name}")


def _certified_key(home: Home, party: str) -> PublicKey:
    return certificates.certified_key(files.read(home.certificate_path(party)))


def _certify(home: Home, party: str, key: PublicKey) -> None:
    files.write(home.certificate_path(party), authority_of(home).certify_party(party, key))


def _publish(home: Home, roster: Roster, after: datetime | None = None) -> None:
    # Sites refuse a charter that is older than theirs, so a clock that was ahead must not count.
    earlier = [after] if after else []
    with suppress(InputError):
        earlier.append(load_json(home.charter_path, Charter).issued)
    charter = Charter(
        roster=roster,
        issued=max([datetime.now(UTC), *(time + timedelta(microseconds=1) for time in earlier)]),
        broker=home.settings.broker,
        authority=files.read(home.authority_path),
        certificates={name: files.read(home.certificate_path(name)) for name in roster.admitted},
    )
    # The roster goes first: a charter that got ahead of it could share its serial with another.
    files.save(home.roster_path, roster)
    files.save(home.charter_path, charter.signed(home.identity))
