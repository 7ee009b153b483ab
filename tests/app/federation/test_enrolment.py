"""Requests, admission, pinning, revocation and renewal, without a broker."""

import json
import runpy
import shlex
import shutil
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import Identity, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Charter, Request
from support.data import ROOT
from support.enrolment import Federation, fingerprint_of, run

STRANGER = Identity.generate("stranger").member


@pytest.fixture
def federation(tmp_path):
    return Federation(tmp_path, ["a", "b"])


def pin(federation, charter, site="a"):
    path = federation.folder / "offered.json"
    files.save(path, charter)
    home = federation.folder / site
    run("federation", "pin", home, path, "--fingerprint", charter.roster.fingerprint)


def reissued(federation, /, members=(), **changes):
    """A charter that the coordinator signs though its commands would not make it."""
    charter = load_json(federation.charter, Charter)
    listed = {name: m for name, m in (charter.roster.members | dict(members)).items() if m}
    changes = {"serial": charter.roster.serial + 1, "members": listed} | changes
    changed = charter.model_copy(update={"roster": charter.roster.model_copy(update=changes)})
    return changed.signed(federation.home("coordinator").identity)


def test_each_printed_command_is_the_next_step(tmp_path, monkeypatch):
    def follow(printed, step):
        [line] = [line for line in printed.splitlines() if f"fedlogit federation {step}" in line]
        return run(*shlex.split(line.replace("SITE", "north"))[1:])

    monkeypatch.chdir(tmp_path)
    printed = follow(run("federation", "create", "coordinator", "--broker", "amqps://h"), "request")
    shutil.copy("north/north.request.json", ".")
    printed = follow(printed, "admit")
    shutil.copy("coordinator/charter.json", ".")
    assert "fedlogit coordinator coordinator" in follow(printed, "broker")
    assert "fedlogit worker north" in follow(printed, "pin")
    assert fingerprint_of("north") == fingerprint_of("coordinator")


def test_no_private_key_leaves_its_home(federation):
    texts = {path: path.read_text() for path in federation.folder.rglob("*") if path.is_file()}
    for name in ("a", "b", "coordinator"):
        home = federation.home(name)
        keys = [path.read_text().splitlines()[2] for path in home.path.glob("*.key")]
        for key in (home.identity.signing, home.identity.agreement, *keys):
            assert [path.parent for path, text in texts.items() if key in text] == [home.path]


@pytest.mark.parametrize(
    ("url", "fault"),
    [
        ("amqp://host", "amqps://"),
        ("amqps://user:secret@host", "leave the user and password out"),
        ("amqps://one/x,amqps://two/y", "same virtual host"),
    ],
)
def test_create_refuses_an_unfit_url(tmp_path, url, fault):
    with pytest.raises(InputError, match=fault):
        Federation(tmp_path, [], url)
    assert list(tmp_path.iterdir()) == []


class TestAdmit:
    def test_a_request_changed_on_its_way_is_refused(self, federation):
        path = federation.request("c")
        spoken = fingerprint_of(path.parent)
        files.save(path, load_json(path, Request).model_copy(update={"member": STRANGER}))
        with pytest.raises(InputError, match="does not have that fingerprint") as caught:
            run("federation", "admit", federation.hub, path, "--fingerprint", spoken)
        assert fingerprint_of(path.parent) not in str(caught.value)
        assert federation.home("coordinator").roster().sites == ["a", "b"]

    def test_a_fingerprint_may_be_typed_loosely_and_admitting_twice_is_harmless(self, federation):
        home, before = federation.home("a"), fingerprint_of(federation.hub)
        typed = load_json(home.request_path, Request).fingerprint.upper().replace("-", " ")
        run("federation", "admit", federation.hub, home.request_path, "--fingerprint", typed)
        assert fingerprint_of(federation.hub) == before

    @pytest.mark.parametrize(
        ("change", "fault"),
        [
            (lambda a: {"name": "a"}, "is taken"),
            (lambda a: {"name": "a", "member": a}, "is taken"),
            (lambda a: {"name": "coordinator"}, "reserved"),
            (lambda a: {"name": "../c"}, "cannot name a site"),
            (lambda a: {"member": a}, "same key"),
            (lambda a: {"member": STRANGER.model_copy(update={"agreement": "0" * 64})}, "unusable"),
            (lambda a: {"certificate_request": "text"}, "request is damaged"),
        ],
    )
    def test_an_unfit_request_is_refused(self, federation, change, fault):
        path, before = federation.request("c"), federation.charter.read_text()
        update = change(federation.home("a").identity.member)
        files.save(path, load_json(path, Request).model_copy(update=update))
        with pytest.raises(InputError, match=fault):
            federation.admit(path)
        assert federation.charter.read_text() == before

    def test_a_revoked_name_is_not_used_again(self, federation):
        federation.revoke("b")
        assert federation.home("a").roster().sites == ["a"]
        with pytest.raises(InputError, match="b is revoked"):
            federation.pin("b")
        shutil.rmtree(federation.folder / "b")
        with pytest.raises(InputError, match="was revoked"):
            federation.add("b")

    @pytest.mark.parametrize("name", ["coordinator", "nobody"])
    def test_only_a_site_can_be_revoked(self, federation, name):
        with pytest.raises(InputError, match="not one of the sites: a, b"):
            federation.revoke(name)

    def test_a_trial_has_no_enrolment(self, tmp_path):
        run("init", tmp_path, "--sites", "a,b", "--broker", "amqp://localhost")
        with pytest.raises(InputError, match="trial federation"):
            run("federation", "revoke", tmp_path / "coordinator", "a")


class TestPin:
    def test_a_site_cannot_run_before_it_is_admitted_and_has_pinned(self, federation):
        federation.request("c")
        with pytest.raises(InputError, match="has not pinned"):
            federation.home("c").transport()
        with pytest.raises(InputError, match="yet to admit"):
            federation.pin("c")

    def test_a_wrong_fingerprint_is_refused(self, federation):
        site = federation.folder / "a"
        with pytest.raises(InputError, match="does not have that fingerprint"):
            run("federation", "pin", site, federation.charter, "--fingerprint", "")

    @pytest.mark.parametrize("change", [{"broker": ("amqps://other",)}, {"signature": ""}])
    def test_the_fingerprint_vouches_for_the_whole_charter(self, federation, change):
        with pytest.raises(InputError, match="changed after the coordinator signed"):
            pin(federation, load_json(federation.charter, Charter).model_copy(update=change))

    @pytest.mark.parametrize(
        ("change", "fault"),
        [
            ({"serial": 2}, "older than roster 3"),
            ({"serial": 3, "members": {"c": STRANGER}}, "both are number 3"),
            ({"federation": "other"}, "another federation"),
            ({"members": {"a": STRANGER}}, "keys of a"),
            ({"members": {"b": STRANGER}}, "keys of b"),
            ({"members": {"b": None}}, "keys of b"),
        ],
    )
    def test_a_roster_that_does_not_follow_the_pinned_one(self, federation, change, fault):
        before = federation.home("a").roster()
        with pytest.raises(InputError, match=fault):
            pin(federation, reissued(federation, **change))
        assert federation.home("a").roster() == before

    def test_a_revoked_site_cannot_be_brought_back(self, federation):
        federation.revoke("b")
        with pytest.raises(InputError, match="brings back b"):
            pin(federation, reissued(federation, {"b": federation.home("b").identity.member}))

    def test_a_first_roster_must_hold_the_sites_own_keys(self, federation):
        federation.request("c")
        with pytest.raises(InputError, match="not its own"):
            pin(federation, reissued(federation, {"c": STRANGER}), "c")
        with pytest.raises(InputError, match="no certificate"):
            pin(federation, reissued(federation, {"c": federation.home("c").identity.member}), "c")


def test_renewal_extends_certificates_and_cannot_be_rolled_back(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "LIFETIME", timedelta(days=10))
        federation = Federation(tmp_path, ["a"])
    old = load_json(federation.charter, Charter)
    assert "must run `fedlogit federation renew`" in run("federation", "show", tmp_path / "a")
    run("federation", "renew", federation.hub)
    federation.pin("a")
    for home in (tmp_path / "a", federation.hub):
        assert "must run" not in run("federation", "show", home)
        assert fingerprint_of(home) == old.roster.fingerprint
    with pytest.raises(InputError, match="older than the charter"):
        pin(federation, old)


class TestBrokerFolder:
    def test_the_checked_in_example_is_what_the_product_writes(self):
        example = runpy.run_path(str(ROOT / "scripts/write_broker_config.py"))["example"]()
        found = {path.name: path.read_text() for path in (ROOT / "broker_config").iterdir()}
        assert found == example, "run scripts/write_broker_config.py"

    def test_it_follows_the_url_and_the_place_of_installation(self, tmp_path):
        federation = Federation(tmp_path, ["a"], "amqps://broker.example.org/studies")
        folder = federation.broker_folder
        key = (folder / "broker.key").read_text()
        run(
            "federation",
            "broker",
            federation.hub,
            folder,
            "--installed-at",
            "/etc/rabbitmq/fedlogit",
        )
        expected = (ROOT / "broker_config/rabbitmq.conf").read_text()
        assert (folder / "rabbitmq.conf").read_text() == expected
        assert (folder / "broker.key").read_text() == key
        definitions = json.loads((folder / "definitions.json").read_text())
        assert definitions["vhosts"] == [{"name": "studies"}]

    @pytest.mark.parametrize(
        ("arguments", "fault"),
        [
            (["a"], "neither empty nor"),
            (["new", "--installed-at", "relative"], "absolute"),
            (["new#1"], "without #"),
            (["new", "--listen", "99999"], "PORT or IP:PORT"),
        ],
    )
    def test_bad_arguments_are_refused(self, federation, monkeypatch, arguments, fault):
        monkeypatch.chdir(federation.folder)
        with pytest.raises(InputError, match=fault):
            run("federation", "broker", federation.hub, *arguments)


def test_a_damaged_key_and_a_key_of_another_type_are_refused():
    with pytest.raises(InputError, match="key file is damaged"):
        certificates.public_key("not a key")
    with pytest.raises(InputError, match="not of type P-256"):
        certificates._p256(ec.generate_private_key(ec.SECP384R1()).public_key())


@pytest.mark.parametrize(
    ("names", "fault"),
    [(["a", "b"], "no coordinator"), (["coordinator", *map(str, range(251))], "limit of 250")],
)
def test_a_roster_has_a_coordinator_and_a_limit(names, fault):
    with pytest.raises(ValueError, match=fault):
        Roster(federation="f", members={name: Identity.generate(name).member for name in names})
