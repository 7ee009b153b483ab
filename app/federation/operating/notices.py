"""What people are told, and where. A notice names a study or a party, and never a value."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, get_args

from pydantic import Field

from fedlogit.common.base.schema import Record
from fedlogit.common.base.spelling import printable
from fedlogit.common.base.typed_files import load_toml
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.federation.enrolment import consent
from fedlogit.federation.enrolment.summary import expiries
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status

Event = Literal["approval", "finished", "failed", "certificate"]
FILE = "notify.toml"

# Days before a certificate's end.
_REMINDERS = 0, 1, 7, 30, 60
# A failure's own words are left out, as they may tell of the data.
_OUTCOMES: dict[str, tuple[Event, str]] = {
    "finished": ("finished", "has finished. See `fedlogit result`."),
    "settled": ("finished", "has settled on a model. See `fedlogit result`."),
    "failed": ("failed", "has failed. See `fedlogit status`."),
    "blocked": ("failed", "cannot go on for now. See `fedlogit status`."),
}


class Settings(Record):
    format: Literal[1] = 1
    #: Apprise's. They hold passwords and tokens, so messages give only their position.
    urls: tuple[str, ...] = Field(repr=False)
    events: tuple[Event, ...] = get_args(Event)


@dataclass(frozen=True)
class Notice:
    event: Event
    text: str
    #: Tells it from an earlier one with the same text.
    occasion: str = ""

    @property
    def key(self) -> str:
        return f"{self.event} {digest(self.text + self.occasion)}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def settings(home: Home) -> Settings:
    path = home.path / FILE
    try:
        return load_toml(path, Settings) if path.exists() else Settings(urls=())
    except InputError as error:  # it may quote a line
        if "://" in str(error):
            raise InputError(f'{path} needs a list of quoted URLs, as in urls = ["..."]') from None
        raise


def current(home: Home) -> Iterator[Notice]:
    """All that holds now, whether or not it has been told."""
    for study in status.status(home)["studies"]:
        name, occasion = printable(study["name"]), study.get("submitted") or ""
        if study["method"] == "plan":  # each amendment is news of its own
            occasion += f" revision {study['revision']}"
        if status.awaits_approval(study):
            where = "at a site" if home.is_coordinator else "here. See `fedlogit status`"
            yield Notice("approval", f"Study {name} awaits approval {where}.", occasion)
        if study["state"] in _OUTCOMES:
            event, words = _OUTCOMES[study["state"]]
            yield Notice(event, f"Study {name} {words}", occasion)
    if offer := consent.waiting(home):
        yield Notice("approval", printable(f"{offer.summary} See `fedlogit federation accept`."))
    for party, end in expiries(home).items():
        days = (end - datetime.now(UTC)).total_seconds() / 86_400
        if due := [reminder for reminder in _REMINDERS if days < reminder]:
            text = (
                f"The certificate of {party} {'expires' if days > 0 else 'expired'} on "
                f"{end:%Y-%m-%d}. The coordinator must run `fedlogit federation renew`."
            )
            yield Notice("certificate", text, str(due[0]))


def send(home: Home, url: str, text: str) -> bool:
    """False if it may work later."""
    try:
        import apprise
    except ImportError:
        raise FedlogitError("notifications need Apprise: pip install 'fedlogit[notify]'") from None
    sender = apprise.Apprise()
    if not sender.add(url):
        raise InputError(
            "Apprise knows no such URL; write a webhook's https:// as jsons:// or forms://"
        )
    title = f"fedlogit: {home.name}"
    return bool(sender.notify(text, title, body_format=apprise.NotifyFormat.TEXT))
