"""A party's folder: its keys, settings and state. Nothing in it names its own place."""

import json
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field

from fedlogit.common.base.schema import Record
from fedlogit.common.base.typed_files import load_json, load_toml
from fedlogit.common.errors import AlreadyRunningError, InputError
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.base import Transport
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.federation import files
from fedlogit.federation.documents import Charter

if TYPE_CHECKING:
    from fedlogit.worker.disclosure.policy import Policy
    from fedlogit.worker.reading.tables.settings import DataSettings

SETTINGS = "home.toml"
IDENTITY = "identity.json"

#: Whose home a command takes.
#: An asker is the coordinator or an analyst, a joiner a site or an analyst.
Role = Literal["coordinator", "site", "asker", "joiner"]
_WANTED = {
    "coordinator": "the coordinator's",
    "site": "a site's",
    "asker": "the coordinator's or an analyst's",
    "joiner": "a site's or an analyst's",
}


class Settings(Record):
    format: Literal[1] = 1
    #: All parties share a broker login, and create their own queues.
    trial: bool = False
    broker: tuple[str, ...] = Field((), repr=False)
    #: An HTTP proxy's URL, or "environment" for the one that HTTPS_PROXY names.
    proxy: str | None = Field(None, repr=False)


def _settings_text(settings: Settings) -> str:
    trial = "trial = true    # one broker login for all parties\n" if settings.trial else ""
    if settings.broker:
        urls = json.dumps(settings.broker, ensure_ascii=False)
        broker = f"# The broker's addresses, tried in turn.\nbroker = {urls}\n"
    else:
        broker = (
            "# The broker's addresses come from the coordinator. To use others:\n"
            '# broker = ["amqps://broker.example.org:5671"]\n'
        )
    proxy = '# proxy = "http://proxy.example.org:3128"    # if only a proxy leads out'
    if settings.proxy:
        proxy = f"proxy = {json.dumps(settings.proxy, ensure_ascii=False)}"
    return f"format = 1\n{trial}\n{broker}\n{proxy}\n"


def check_vacant(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not an empty folder; a home is never overwritten")


class Home:
    def __init__(self, path: Path, identity: Identity, settings: Settings) -> None:
        self.path = path
        self.identity = identity
        self.settings = settings
        self.name = identity.name
        self.is_coordinator = self.name == COORDINATOR
        self.is_analyst = identity.analyst
        self.is_site = not (self.is_coordinator or self.is_analyst)
        self.roster_path = path / "roster.json"
        self.state_path = path / "state.sqlite3"
        self.connected_path = path / "connected"
        self.lock_path = path / "running.lock"
        self.policy_path = path / "policy.toml"
        self.data_settings_path = path / "data.toml"
        self.request_path = path / f"{self.name}.request.json"
        self.charter_path = path / "charter.json"
        self.offer_path = path / "offered.json"
        self.authority_path = path / "authority.crt"
        self.authority_key_path = path / "authority.key"
        self.tls_key_path = path / "tls.key"

    @classmethod
    def open(cls, path: str | Path, role: Role | None = None) -> Self:
        path = Path(path)
        if not (path / SETTINGS).is_file():
            inner = sorted(found.parent for found in path.glob(f"*/{SETTINGS}"))
            hub = role not in ("site", "joiner")
            fitting = [p for p in inner if (p.name == COORDINATOR) == hub] or inner
            hint = (
                f"did you mean {fitting[0]}?"
                if fitting
                else "`fedlogit init` and `fedlogit federation` make one"
            )
            fault = f"has no {SETTINGS}" if path.exists() else "does not exist"
            raise InputError(f"{path} is not a party's home, as it {fault}; {hint}")
        settings = load_toml(path / SETTINGS, Settings)
        home = cls(path, load_json(path / IDENTITY, Identity), settings)
        if home.is_coordinator:
            whose, roles = "the coordinator's home", ("coordinator", "asker")
        elif home.is_analyst:
            whose, roles = f"the home of analyst {home.name}", ("asker", "joiner")
        else:
            whose, roles = f"the home of site {home.name}", ("site", "joiner")
        if role and role not in roles:
            raise InputError(f"{path} is {whose}; give {_WANTED[role]}")
        return home

    @classmethod
    def create(cls, path: Path, identity: Identity, settings: Settings) -> Self:
        check_vacant(path)
        files.private_folder(path)
        # Of two commands that both found the folder empty, only one gets past this.
        (path / IDENTITY).touch(0o600, exist_ok=False)
        files.save(path / IDENTITY, identity, secret=True)
        return cls.furnish(path, identity, settings)

    @classmethod
    def furnish(cls, path: Path, identity: Identity, settings: Settings) -> Self:
        """Write the rest of a home whose identity is saved. The settings come last."""
        home = cls(path, identity, settings)
        if home.is_site and not home.policy_path.exists():
            from fedlogit.worker.disclosure.policy import DEFAULT_POLICY_FILE, TRIAL_POLICY_FILE

            files.write(
                home.policy_path, TRIAL_POLICY_FILE if settings.trial else DEFAULT_POLICY_FILE
            )
        files.write(path / SETTINGS, _settings_text(settings), secret=True)
        return home

    def set_proxy(self, proxy: str) -> None:
        """The other lines of the file may be a person's, and are kept."""
        kept = files.read(self.path / SETTINGS).splitlines()
        lines = [line for line in kept if not re.match(r"\s*proxy\s*=", line)]
        lines.append(f"proxy = {json.dumps(proxy, ensure_ascii=False)}\n")
        files.write(self.path / SETTINGS, "\n".join(lines), secret=True)
        self.settings = self.settings.model_copy(update={"proxy": proxy})

    def roster(self) -> Roster:
        if not self.is_coordinator and not self.roster_path.exists():
            if self.offer_path.exists():
                raise InputError(
                    f"{self.name} has not pinned a roster yet: one awaits its consent, by "
                    "`fedlogit federation accept`"
                )
            raise InputError(
                f"{self.name} has not pinned a roster yet: send {self.request_path} to the "
                "coordinator, and run `fedlogit federation pin` on the charter that comes back"
            )
        roster = load_json(self.roster_path, Roster)
        if roster.members.get(self.name) != self.identity.member:
            raise InputError(f"{self.roster_path} does not list the keys of {self.name}")
        return roster

    def policy(self) -> "Policy":
        from fedlogit.worker.disclosure.policy import Policy

        return load_toml(self.policy_path, Policy)

    def data_settings(self) -> "DataSettings":
        from fedlogit.worker.reading.tables.settings import DataSettings

        path = self.data_settings_path
        return load_toml(path, DataSettings) if path.exists() else DataSettings()

    def certificate_path(self, party: str) -> Path:
        return self.path / "certificates" / f"{party}.crt"

    def broker(self) -> Broker:
        urls = self.settings.broker
        if self.settings.trial:
            return Broker(urls, proxy=self.settings.proxy)
        if not urls and not self.charter_path.exists():
            raise InputError(f"{self.path / SETTINGS} names no `broker`, and no charter is pinned")
        return Broker(
            urls or load_json(self.charter_path, Charter).broker,
            ca=self.authority_path,
            cert=self.certificate_path(self.name),
            key=self.tls_key_path,
            proxy=self.settings.proxy,
        )

    def transport(self) -> Transport:
        from fedlogit.common.transport.rabbit import RabbitTransport

        federation = self.roster().federation
        declares = self._sites_to_declare if self.settings.trial else None
        return RabbitTransport(self.broker(), federation, self.name, declares=declares)

    def is_running(self) -> bool:
        if not self.lock_path.exists():
            return False
        try:
            with self.lock(seconds=0.05):
                return False
        except AlreadyRunningError:
            return True

    def lock(self, seconds: float = 0.5) -> AbstractContextManager[None]:
        """Hold this while the party runs."""
        busy = f"another copy of {self.name} is running from {self.path}"
        return files.locked(self.lock_path, busy, seconds)

    def _sites_to_declare(self) -> Sequence[str]:
        return self.roster().admitted if self.is_coordinator else [self.name]
