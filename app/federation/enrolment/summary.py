"""A home's view of its federation, as text to compare with another party's."""

from datetime import UTC, datetime, timedelta

from fedlogit.common.base.typed_files import load_json
from fedlogit.common.wire.identity import fingerprint
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Request
from fedlogit.federation.home import Home

RENEWAL_NOTICE = timedelta(days=60)


def describe(home: Home) -> str:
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
    width = max(map(len, roster.members))
    for name, member in roster.members.items():
        keys = fingerprint([member.signing, member.agreement])
        note = "revoked" if member.revoked else _certificate_note(home, name)
        lines.append(f"{name:{width}}  keys {keys}  {note}".rstrip())
    return "\n".join(lines)


def _certificate_note(home: Home, party: str) -> str:
    path = home.certificate_path(party)
    if not path.exists():
        return ""
    end = certificates.expiry(files.read(path))
    due = end - datetime.now(UTC) < RENEWAL_NOTICE
    advice = ": the coordinator must run `fedlogit federation renew`" if due else ""
    return f"certified until {end:%Y-%m-%d}{advice}"
