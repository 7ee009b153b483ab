"""The people who may sign in to a site's console. Only scrypt hashes of passwords are kept."""

import secrets
import unicodedata
from typing import Literal

from cryptography.exceptions import InvalidKey
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from pydantic import Field

from fedlogit.common.base.schema import Record
from fedlogit.common.base.spelling import fold, hint, printable
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.federation import files
from fedlogit.federation.home import Home
from fedlogit.federation.operating.people import person

FILE = "people.json"
SHORTEST_PASSWORD = 12
#: One check takes 128 MB of memory.
COST = 2**17


class Login(Record):
    name: str
    salt: str = Field(pattern=r"^[0-9a-f]{32}$")
    #: scrypt's n. It is stored, so that raising it leaves earlier passwords valid.
    cost: int
    hash: str = Field(pattern=r"^[0-9a-f]{64}$", repr=False)


class _People(Record):
    format: Literal[1] = 1
    people: tuple[Login, ...] = ()


def enrolled(home: Home) -> dict[str, Login]:
    """By the folded name, since case and spacing do not tell two people apart."""
    path = home.path / FILE
    people = load_json(path, _People).people if path.exists() else ()
    return {fold(each.name): each for each in people}


def enrol(home: Home, name: str, password: str) -> Login:
    """For someone who is enrolled already, it replaces the password."""
    if len(password) < SHORTEST_PASSWORD:
        raise InputError(f"a password needs at least {SHORTEST_PASSWORD} characters")
    salt = secrets.token_hex(16)
    hashed = _scrypt(salt, COST).derive(_encoded(password)).hex()
    login = Login(name=person(name), salt=salt, cost=COST, hash=hashed)
    _save(home, enrolled(home) | {fold(login.name): login})
    return login


def remove(home: Home, name: str) -> None:
    people = enrolled(home)
    if people.pop(fold(name), None) is None:
        advice = hint(name, (each.name for each in people.values()))
        raise InputError(f"nobody named {printable(name)} is enrolled{advice}")
    _save(home, people)


def verify(home: Home, name: str, password: str) -> Login | None:
    """An unknown name takes as long as a wrong password, so that timing shows no names."""
    nobody = Login(name="", salt="0" * 32, cost=COST, hash="0" * 64)
    login = enrolled(home).get(fold(name), nobody)
    try:
        _scrypt(login.salt, login.cost).verify(_encoded(password), bytes.fromhex(login.hash))
    except InvalidKey:
        return None
    return login


def _scrypt(salt: str, cost: int) -> Scrypt:
    return Scrypt(bytes.fromhex(salt), length=32, n=cost, r=8, p=1)


def _encoded(password: str) -> bytes:
    """A terminal and a browser may compose an accented letter differently."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogateescape")


def _save(home: Home, people: dict[str, Login]) -> None:
    files.save(home.path / FILE, _People(people=tuple(people.values())), secret=True)
