"""A home's view of its federation, as text to compare with another party's."""

from datetime import UTC, datetime, timedelta

from fedlogit.common.base.spelling import printable
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.wire.identity import COORDINATOR, fingerprint
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Request
from fedlogit.federation.enrolment import consent, invitations
from fedlogit.federation.enrolment.broker_files import placement
from fedlogit.federation.home import Home

RENEWAL_NOTICE = timedelta(days=60)


def describe(home: Home) -> str:
    offer = consent.waiting(home)
    pending = [printable(f"{offer.summary} See `fedlogit federation accept`.")] if offer else []
    if pending and not home.roster_path.exists():
        return pending[0]
    if not home.roster_path.exists() and home.request_path.exists():
        request = load_json(home.request_path, Request)
        return (
            f"{home.name} has not pinned a roster yet.\n"
            f"Request      {home.request_path}\nFingerprint  {request.fingerprint}"
        )
    roster = home.roster()
    lines = [
        f"Federation   {roster.federation}{' (trial)' if home.settings.trial else ''}",
        f"Broker       {', '.join(map(str, home.broker().addresses))}",
        f"Roster       number {roster.serial}",
        f"Fingerprint  {roster.fingerprint}",
        "",
    ]
    width, ends = max(map(len, roster.members)), expiries(home)
    for name, member in roster.members.items():
        keys = fingerprint([member.signing, member.agreement])
        note = "revoked" if member.revoked else _certificate_note(ends.get(name))
        role = "analyst  " if member.analyst else ""
        lines.append(f"{name:{width}}  keys {keys}  {role}{note}".rstrip())
    for name, guest in invitations.awaited(home).items():
        lines.append(f"{name:{width}}  invited until {guest.expires:%Y-%m-%d %H:%M} UTC")
    return "\n".join(lines + pending)


def expiries(home: Home) -> dict[str, datetime]:
    """Of the certificates that this home knows: at the coordinator, all of them."""
    paths = {
        party: home.certificate_path(party) for party in (COORDINATOR, *home.roster().admitted)
    }
    ends = {n: certificates.expiry(files.read(path)) for n, path in paths.items() if path.exists()}
    broker = placement(home).expires
    return ends | ({"the broker": broker} if broker else {})


def _certificate_note(end: datetime | None) -> str:
    if end is None:
        return ""
    due = end - datetime.now(UTC) < RENEWAL_NOTICE
    advice = ": the coordinator must run `fedlogit federation renew`" if due else ""
    return f"certified until {end:%Y-%m-%d}{advice}"
