"""A trial federation: every party's home made in one place, on one broker login."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.errors import InputError
from fedlogit.common.transport.address import Broker
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.federation import files
from fedlogit.federation.documents import check_site_name
from fedlogit.federation.home import Home, Settings, check_vacant


def new_federation_id() -> str:
    """Random, so that federations on one broker never meet."""
    return secrets.token_hex(6)


def init(
    folder: Path, sites: Sequence[str], broker: Broker, analysts: Sequence[str] = ()
) -> list[Home]:
    """The coordinator's home comes first. The broker need not be up."""
    if not 1 <= len(sites) <= MAX_SITES:
        raise InputError(f"a federation has 1 to {MAX_SITES} sites, not {len(sites)}")
    names = [*sites, *analysts]
    for position, name in enumerate(names):
        check_site_name(name, names[:position])
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    identities = [
        Identity.generate(name, analyst=name in analysts) for name in (COORDINATOR, *names)
    ]
    for identity in identities:
        check_vacant(folder / identity.name)
    members = {identity.name: identity.member for identity in identities}
    roster = Roster(federation=new_federation_id(), members=members)
    settings = Settings(trial=True, broker=broker.urls)
    homes = [Home.create(folder / identity.name, identity, settings) for identity in identities]
    for home in homes:
        files.save(home.roster_path, roster)
    return homes
