"""What the operators of a live EXPLORER study are shown, and what their commands do."""

import json

import pytest
from typer.testing import CliRunner

from fedlogit.cli import build
from fedlogit.common.errors import InputError
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.federation import stores
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import cohort, dealt
from support.enrolment import Federation
from support.simulation import World

FRAME = cohort(240)
pytestmark = pytest.mark.usefixtures("few_rounds")


class OnDisk(World):
    """Its parties have the keys and stores of real homes, so that commands act on them."""

    def __init__(self, folder, **study):
        frames = dealt(FRAME, 4)
        self.federation = Federation(folder, list(frames))
        super().__init__(frames, policy=Policy(format=2))
        for name in self.stores:
            home = self.federation.home(name)
            self.keys[name], self.stores[name] = (
                Keyring(home.identity, home.roster()),
                stores.writing(home),
            )
        self.roster = self.keys[COORDINATOR].roster
        self.outcome(method="explorer", **study)

    def __call__(self, command, party, *arguments):
        """Returns both of the command's outputs."""
        words = [*command.split(), str(self.federation.folder / party), *arguments]
        done = CliRunner().invoke(build(), words, catch_exceptions=False)
        self.pin(self.federation.home(COORDINATOR).roster())
        self.run()
        return done.output


def test_held_rows_show_at_the_site_alone_and_go_after_a_warning(tmp_path):
    world = OnDisk(tmp_path)
    with pytest.raises(InputError, match="holds nothing back"):
        world("release", "s0", "study")
    world.data["s0"].replace(FRAME[1:60])
    world.run()
    assert "holding back changed rows (1 removed)" in world("status", "s0")
    assert "holding" not in world("status", COORDINATOR)
    with pytest.raises(InputError, match=r"nothing was released.*--yes"):
        world("release", "s0", "study")
    assert "gives away their values" in world("release", "s0", "study", "--yes")
    assert world.result().n == 239
    assert json.loads(world("status", "s0", "--json"))["studies"][0]["held"] is None


def test_a_loss_of_rows_shows_at_both_ends_until_it_is_approved(tmp_path):
    world = OnDisk(tmp_path)
    world.data["s0"].replace(FRAME[:25])
    world.run()
    assert "fell from 60 to 25 rows" in world("status", "s0")
    assert "s0 has lost many rows" in world("status", COORDINATOR)
    assert world.result().n == 240
    world("approve", "s0", "study")
    assert world.result().n == 205


def test_a_revocation_that_would_end_a_study_waits_for_new_holders(tmp_path):
    world = OnDisk(tmp_path, key_holders=["s0", "s1"])
    with pytest.raises(InputError, match="s0 was not revoked"):
        world("federation revoke", COORDINATOR, "s0")
    world("key-holders", COORDINATOR, "study", "s0,s2", "s3")
    assert "key holders now: s0, s2, s3" in world("status", "s1")
    assert "study loses a key holder" in world("federation revoke", COORDINATOR, "s0")
    assert "key-holders" in world("status", COORDINATOR)
    assert not world.record().over
    assert "would end" in world("federation revoke", COORDINATOR, "s2", "--yes")
    assert world.record().state == "failed"
