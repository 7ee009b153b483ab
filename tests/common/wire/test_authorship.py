"""What a coordinator may change in a signed study, and what it may not."""

import pytest

from fedlogit.common.studies.features import needed
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import is_authentic, signed
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import Identity, Roster
from fedlogit.common.wire.packing import pack, unpack

PARTIES = [Identity.generate(name, analyst=name == "x") for name in ("coordinator", "a", "x")]
ROSTER = Roster(federation="f", members={party.name: party.member for party in PARTIES})
HUB, SITE, ANALYST = (Keyring(party, ROSTER) for party in PARTIES)

SPLINE = {"formula": "y ~ rcs(u, 3) + v"}
FORCED = SPLINE | {"select": {"force": ["rcs(u, 3)"]}}
PLACED = {"formula": "y ~ rcs(u, c(1, 2, 3)) + v"}
LIVE = {"method": "explorer"}
SELECTING = LIVE | {"select": {}}
CHOSEN = {"select": None, "complete_cases": ["y", "u", "v"]}
MODEL = {"formula": "y ~ u + v", "coefficients": []}
EVALUATION = {"name": "study.evaluation", "validation": MODEL, "sites": ["a"]}
THREE = {"sites": ["a", "b", "c"]}


@pytest.mark.parametrize(
    ("asked", "change", "authentic"),
    [
        ({"variables": {"u": {"range": [0, float("inf")]}}, "crude": True}, {}, True),
        ({}, {"formula": "y ~ u"}, False),
        ({}, {"include": ["u > 90"]}, False),
        ({}, {"name": "other"}, False),
        ({}, EVALUATION, False),
        (LIVE, EVALUATION, True),
        (LIVE, EVALUATION | {"share_predictions": True}, False),
        (SPLINE, PLACED, True),
        (SPLINE, {"formula": "y ~ rcs(w, c(1, 2, 3)) + v"}, False),
        (SPLINE, {"formula": "y ~ rcs(u, c(1, 2, 3, 4)) + v"}, False),
        (SPLINE, {"formula": "w ~ rcs(u, c(1, 2, 3)) + v"}, False),
        (FORCED, PLACED | {"select": {"force": ["rcs(u, c(1, 2, 3))"]}}, True),
        (FORCED, PLACED | {"select": {"force": ["v"]}}, False),
        (SELECTING, CHOSEN | {"formula": "y ~ v"}, True),
        (SELECTING, CHOSEN | {"formula": "y ~ u:v"}, False),
        (SELECTING, CHOSEN | {"complete_cases": ["w"]}, False),
        (THREE, {"sites": ["a", "b"]}, False),
        (THREE | {"skip_refusals": True}, {"sites": ["a", "b"]}, True),
        (THREE | {"skip_refusals": True}, {"sites": ["a", "d"]}, False),
        (THREE | {"skip_refusals": True}, {"sites": None}, False),
    ],
)
def test_a_signature_covers_only_what_follows_from_the_study(asked, change, authentic):
    study = signed(Study.model_validate({"formula": "y ~ u + v"} | asked), ANALYST)
    assert is_authentic(Study.model_validate(unpack(pack(study)) | change), SITE) == authentic


def test_only_an_analyst_signs_and_only_for_itself():
    study = Study(formula="y ~ u")
    forged = signed(study, HUB)
    renamed = forged.analyst.model_copy(update={"name": "x"})
    assert not is_authentic(forged, SITE)
    assert not is_authentic(study.model_copy(update={"analyst": renamed}), SITE)


def test_a_site_of_the_release_must_upgrade_for_a_signed_study():
    assert needed(signed(Study(formula="y ~ u"), ANALYST)) == {"analyst"}
