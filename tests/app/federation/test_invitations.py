"""Joining by invitation and consenting to a roster, with the broker left out."""

import itertools
import json
import re
import shutil
from contextlib import nullcontext, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fedlogit.cli import build
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import FedlogitError, InputError, MessageError
from fedlogit.common.runtime.store import Store
from fedlogit.common.transport.base import Delivery
from fedlogit.common.wire.envelope import Keyring, Opened
from fedlogit.common.wire.identity import Identity
from fedlogit.common.wire.messages import KNOWS_ABOUT, Hello
from fedlogit.common.wire.packing import pack
from fedlogit.common.wire.pulse import decode_pulse
from fedlogit.console.server import application
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Charter, Invitation
from fedlogit.federation.enrolment import consent, guest, invitations, joining
from fedlogit.federation.home import Home
from fedlogit.federation.operating import notices, status
from fedlogit.federation.service import enrolment_listener, process
from support.enrolment import FINGERPRINT, fingerprint_of, run

CREATE = "federation", "create", "hub", "--broker", "amqps://localhost:1"
CLI = build()


class Door:
    """A transport whose other end is the coordinator's door."""

    def connect(self):
        self.arrived = []

    def send(self, parcels):
        for parcel in parcels:
            self.arrived += enrolment_listener.replies(Home.open("hub"), parcel.body)

    def receive(self, _timeout):
        assert self.arrived, "the door did not answer"
        return [Delivery(1, self.arrived.pop().body)]

    def ack(self, _deliveries):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(guest, "connection", lambda *_: nullcontext(Door()))
    run(*CREATE, "--sites", "a,b", "--analysts", "x")
    shutil.copytree("hub/invitations", "sent")
    return Home.open("hub")


def join(name, typed="", home=None, folder="sent"):
    arguments = ["federation", "join", home or name, f"{folder}/{name}.invitation", "--wait", "0"]
    return CliRunner().invoke(CLI, arguments, input=typed, catch_exceptions=False)


def knock(*names):
    for name in names:
        with pytest.raises(FedlogitError, match=r"still waiting for .* to join"):
            join(name)


@pytest.fixture
def site(hub):
    knock("a", "b")
    join("x")
    join("a", f"{hub.roster().fingerprint}\nyes\n")
    return Home.open("a")


def charter_of(hub):
    return load_json(hub.charter_path, Charter)


def add(hub, name):
    run("federation", "invite", "hub", "--sites", name)
    join(name, folder="hub/invitations")
    return charter_of(hub)


def forged(hub, members):
    """What a coordinator that does not play fair can sign."""
    charter = charter_of(hub)
    changes = {"serial": charter.roster.serial + 1, "members": charter.roster.members | members}
    roster = charter.roster.model_copy(update=changes)
    return charter.model_copy(update={"roster": roster}).signed(hub.identity)


def test_a_site_pins_only_with_the_fingerprint_and_the_word_of_the_others(hub):
    knock("a", "b")
    assert join("x").exit_code == 0
    right, pinned = hub.roster().fingerprint, Path("a/roster.json")
    later, wrong = join("a"), join("a", "12345\n")
    assert "federation accept a" in later.stdout
    assert "b joins as a site" in later.stderr
    assert (wrong.exit_code, "does not have that fingerprint" in wrong.stderr) == (2, True)
    # What it had shown could be typed back, with no check made.
    assert not FINGERPRINT.search(later.output + wrong.output + run("federation", "show", "a"))
    with pytest.raises(InputError, match=r"heard the same from .b., .x."):
        join("a", f"{right}\nno\n")
    with pytest.raises(InputError, match="awaits its consent"):
        Home.open("a").roster()
    assert not pinned.exists()
    assert join("a", f"12345\n{right.upper()}\nyes\n").exit_code == 0
    run("federation", "accept", "x", "--fingerprint", right)
    assert Home.open("a").roster() == Home.open("x").roster() == hub.roster()
    assert (hub.roster().sites, hub.roster().analysts) == (["a", "b"], ["x"])
    own = certificates.public_key(Path("a/tls.key").read_text())
    assert certificates.certified_key(Path("a/certificates/a.crt").read_text()) == own
    assert not list(Path("hub/invitations").iterdir())


def test_an_impostor_who_came_first_leaves_the_true_site_nothing_to_confirm(hub):
    with pytest.raises(FedlogitError, match="still waiting"):
        join("b", home="impostor")
    with pytest.raises(InputError, match="an impostor is on the roster"):
        join("b")
    assert consent.waiting(Home.open("b")) is None
    with pytest.raises(InputError, match="keys that are not its own"):
        consent.offer_first(Home.open("b"), charter_of(hub))


@pytest.mark.parametrize("changes", [{"name": "a"}, {"name": "z"}, {"analyst": False}])
def test_an_invitation_opens_only_its_own_name_and_role(hub, changes):
    path = Path("sent/x.invitation")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(InputError, match="for x alone, as an analyst"):
        join("x")
    assert hub.roster().admitted == []


def test_the_door_ignores_what_no_invitation_signed(hub):
    invitation = load_json(Path("sent/a.invitation"), Invitation)
    false = invitation.model_copy(update={"guest": Identity.generate(invitation.guest.name)})
    files.save(Path("sent/a.invitation"), false)
    with pytest.raises(AssertionError, match="did not answer"):
        join("a")
    assert enrolment_listener.replies(hub, b"junk") == hub.roster().admitted == []


def test_a_replaced_or_withdrawn_invitation_is_refused_and_loses_its_rights(hub):
    run("federation", "revoke", "hub", "b")
    run("federation", "invite", "hub", "--sites", "a")
    rights = json.loads(Path("broker/definitions.json").read_text())["permissions"]
    for name in "a", "b":
        with pytest.raises(InputError, match="withdrawn or replaced"):
            join(name)
        login = load_json(Path(f"sent/{name}.invitation"), Invitation).guest.name
        assert [(r["write"], r["read"]) for r in rights if r["user"] == login] == [("^$", "^$")]
    knock("x")
    assert join("a", folder="hub/invitations").exit_code == 0


def test_an_invitation_expires_at_both_ends(hub, monkeypatch):
    invitation = load_json(Path("sent/a.invitation"), Invitation)
    left = certificates.expiry(invitation.certificate) - datetime.now(UTC)
    assert timedelta(days=6) < left <= timedelta(days=7)

    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=8)

    monkeypatch.setattr(invitations, "datetime", Later)
    with pytest.raises(InputError, match=r"coordinator refuses.*expired"):
        join("a")
    monkeypatch.setattr(guest, "datetime", Later)
    with pytest.raises(InputError, match="the invitation expired on"):
        join("b")
    assert not Path("b").exists()


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (("--sites", "a", "--analysts", "A"), "is taken"),
        (("--sites", "../a"), "cannot name"),
        (("--sites", "a", "--listen", "x"), "--listen"),
        (("--sites", "a", "--installed-at", "here"), "absolute"),
    ],
)
def test_bad_input_to_create_leaves_nothing_behind(tmp_path, monkeypatch, flags, fault):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=fault):
        run(*CREATE, *flags)
    assert not list(tmp_path.iterdir())


def test_a_later_roster_is_told_and_waits_for_consent(hub, site):
    before = site.roster()
    consent.receive(site, add(hub, "c"))
    assert site.roster() == before
    told = [*status.status(site)["warnings"], *(n.text for n in notices.current(site))]
    assert ["awaits consent: c joins as a site." in text for text in told] == [True, True]
    accept = "federation", "accept", "a", "--fingerprint"
    for rest, fault in [
        (("", "--confirmed-by", "c"), "needs its fingerprint"),
        ((before.fingerprint, "--confirmed-by", "c"), "does not have that"),
        ((fingerprint_of("hub"), "--confirmed-by", "b"), "heard the same from .c."),
    ]:
        with pytest.raises(InputError, match=fault):
            run(*accept, *rest)
    run(*accept, fingerprint_of("hub"), "--confirmed-by", "c")
    assert (site.roster(), status.status(site)["warnings"]) == (hub.roster(), [])


def test_a_renewal_needs_nobody_but_a_revocation_or_a_move_needs_consent(hub, site):
    old = charter_of(hub)
    run("federation", "renew", "hub")
    consent.receive(site, charter_of(hub))
    consent.receive(site, old)
    assert site.certificate_path("a").read_text() == charter_of(hub).certificates["a"]
    settings = Path("hub/home.toml")
    settings.write_text(settings.read_text().replace(":1", ":2"))
    run("federation", "revoke", "hub", "b")
    consent.receive(site, charter_of(hub))
    changes = "b is revoked", "the broker moves to amqps://localhost:2"
    assert (consent.waiting(site).changes, site.roster().sites) == (changes, ["a", "b"])
    run("federation", "accept", "a")
    assert site.roster().sites == ["a"]


def test_a_charter_that_pin_would_refuse_is_not_offered(hub, site):
    with pytest.raises(InputError, match="changes or drops the keys of b"):
        consent.receive(site, forged(hub, {"b": Identity.generate("b").member}))
    with pytest.raises(InputError, match="not signed by"):
        consent.receive(site, add(hub, "c").signed(site.identity))
    assert consent.waiting(site) is None


def test_a_partner_who_is_made_up_as_revoked_counts_in_no_batch(hub, site):
    ghost = Identity.generate("ghost")
    charter = forged(hub, {"ghost": ghost.member.model_copy(update={"revoked": True})})
    consent.receive(site, charter)
    consent.accept(site, charter.roster.fingerprint, [])
    keys = Keyring(site.identity, site.roster())
    keys.unvouched = joining.unvouched(site)
    with pytest.raises(MessageError, match="not on the pinned roster"):
        keys.open(Keyring(ghost, charter.roster).seal("a", "", 1, b"", "escrow"), "escrow")
    assert keys.unvouched == {"ghost"}


def test_the_charter_goes_once_to_a_site_that_can_read_it(hub, site):
    keys = Keyring(hub.identity, hub.roster())
    there = process.life_of(hub, keys, Store())
    here = process.life_of(site, Keyring(site.identity, site.roster()), Store())

    def carry(sender, recipient):
        carried = []
        for parcel in sender.due(0):
            opened = recipient.keys.open(parcel.body)  # one for b would not open
            recipient.note_pulse(opened, pulse := decode_pulse(opened.payload), 0)
            carried.append(bool(pulse.charter))
        return carried

    hellos = {"a": Hello(number=1, runs=(KNOWS_ABOUT,)), "b": Hello(number=1)}
    there.note_messages([Opened(name, "", 1, pack(h)) for name, h in hellos.items()], [], 0)
    assert [carry(there, here), carry(here, there), carry(there, here)] == [[1], [0], [0]]
    add(hub, "c")
    keys.roster = hub.roster()
    assert carry(there, here) == [True]
    assert consent.waiting(site).charter.roster == hub.roster()


def test_consent_in_the_console_binds_to_the_roster_that_was_shown(hub, site):
    client = application(site, "key", {"localhost"}).test_client()

    def shown():
        return re.search(r'name="shown" value="(\w+)"', client.get("/key/roster").text)[1]

    def post(token, *heard):
        form = {"shown": token, "fingerprint": hub.roster().fingerprint, "heard": [*heard]}
        return client.post("/key/roster", data=form)

    consent.receive(site, add(hub, "c"))
    stale = shown()
    consent.receive(site, add(hub, "d"))
    assert hub.roster().fingerprint not in client.get("/key/roster").text
    assert "newer roster has arrived" in post(stale, "c", "d").text
    assert "not pinned until" in post(shown(), "c").text
    assert post(shown(), "c", "d").status_code == 303
    assert site.roster() == hub.roster()
    consent.receive(site, forged(hub, {"<b>": Identity.generate("e").member}))
    assert "<b>" not in client.get("/key/roster").text
    assert "&lt;b&gt; joins" in client.get("/key/").text


def test_the_console_of_a_site_that_has_yet_to_pin_offers_its_first_roster(hub):
    knock("a")
    client = application(Home.open("a"), "key", {"localhost"}).test_client()
    for page in "/key/", "/key/roster":
        assert "a joins federation" in client.get(page).text


class Killed(BaseException):
    pass


def test_a_join_goes_on_after_a_kill_at_each_of_its_writes(hub, monkeypatch):
    knock("b", "x")
    shutil.copytree("hub", "before")
    write, left = files.write, 0

    def dying(path, *arguments, **options):
        nonlocal left
        left -= Path(path).parts[0] == "a"
        if left == 0:
            left = -1
            (Path(path).parent / f".{Path(path).name}.draft").write_text("half")
            raise Killed
        write(path, *arguments, **options)

    def attempt():
        arguments = [
            "federation",
            "join",
            "a",
            "sent/a.invitation",
            "--wait=0",
            "--policy-format=3",
        ]
        CliRunner().invoke(CLI, arguments, catch_exceptions=False)
        typed = f"{Home.open('hub').roster().fingerprint}\nyes\n"
        return CliRunner().invoke(CLI, arguments, input=typed, catch_exceptions=False)

    monkeypatch.setattr(files, "write", dying)
    for point in itertools.count(1):
        shutil.rmtree("a", ignore_errors=True)
        shutil.rmtree("hub")
        shutil.copytree("before", "hub")
        left = point
        with suppress(Killed):
            attempt()
            break
        assert attempt().exit_code == 0, point
        home = Home.open("a")
        assert home.roster().members["a"] == home.identity.member and home.policy().format == 3
    assert point > 8
