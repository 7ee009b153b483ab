"""An analyst is admitted and revoked like a site, and is never taken for one."""

import json

import pytest

from fedlogit.common.errors import InputError, MessageError
from fedlogit.common.transport.address import Broker
from fedlogit.common.wire.envelope import Keyring
from fedlogit.federation.enrolment import admission, broker_files, joining, trial
from fedlogit.federation.home import Home


@pytest.fixture
def hub(tmp_path):
    return admission.create(tmp_path / "coordinator", Broker.parse("amqps://localhost:5671"))


def join(hub, name, *, analyst):
    home, made = joining.request(hub.path.parent / name, name, analyst=analyst)
    with pytest.raises(InputError, match="asks to join as"):
        admission.admit(hub, home.request_path, made.fingerprint, analyst=not analyst)
    admission.admit(hub, home.request_path, made.fingerprint, analyst=analyst)
    joining.pin(home, hub.charter_path, hub.roster().fingerprint)
    return home


def test_a_charter_without_analysts_has_no_key_that_the_release_lacks(hub):
    site = join(hub, "a", analyst=False)
    assert "analyst" not in hub.charter_path.read_text() + site.request_path.read_text()


def test_an_analyst_has_its_own_rights_until_it_is_revoked(hub):
    def rights():
        listed = json.loads(broker_files.definitions(hub.roster(), "/"))["permissions"]
        return next(each for each in listed if each["user"] == "x")

    join(hub, "a", analyst=False)
    home = join(hub, "x", analyst=True)
    assert (hub.roster().sites, hub.roster().analysts) == (["a"], ["x"])
    assert rights()["read"].endswith(r"\.to\.x$")
    assert not home.policy_path.exists()
    with pytest.raises(InputError, match="home of analyst x; give a site's"):
        Home.open(home.path, "site")
    admission.revoke(hub, "x")
    assert (hub.roster().analysts, rights()["read"]) == ([], "^$")


def test_a_later_roster_cannot_turn_an_analyst_into_a_site(hub):
    join(hub, "x", analyst=True)
    site, roster = join(hub, "a", analyst=False), hub.roster()
    turned = roster.members["x"].model_copy(update={"analyst": False})
    admission._publish(hub, admission._with_member(roster, "x", turned))
    with pytest.raises(InputError, match="whether x is a site or an analyst"):
        joining.pin(site, hub.charter_path, hub.roster().fingerprint)


def test_a_site_shares_no_secret_with_an_analyst_and_takes_nothing_from_it(tmp_path):
    homes = trial.init(tmp_path, ["a"], Broker.parse("amqp://localhost"), ["x"])
    hub, site, analyst = (Keyring(home.identity, home.roster()) for home in homes)
    assert hub.open(analyst.seal("coordinator", "", 1, b"study")).payload == b"study"
    for attempt in (
        lambda: site.shared_secret("x"),
        lambda: site.seal("x", "", 1, b"seed", "escrow"),
        lambda: site.open(analyst.seal("a", "", 1, b"")),
        lambda: hub.open(analyst.seal("coordinator", "", 1, b"", "escrow"), "escrow"),
    ):
        with pytest.raises(MessageError, match="an analyst"):
            attempt()
    assert not site.signed("x", ["consent"], analyst.sign(["consent"]))
