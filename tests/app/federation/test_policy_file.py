"""A site's policy file: its format at enrolment, the warning, and the upgrade."""

import pytest

from fedlogit.cli import policy, setup
from fedlogit.common.errors import InputError
from fedlogit.common.transport.address import Broker
from fedlogit.federation import policy_file
from fedlogit.federation.enrolment import joining, trial
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status
from fedlogit.worker.disclosure.policy import Policy
from support.data import cli


@pytest.fixture
def home(tmp_path):
    return joining.request(tmp_path / "north", "north")[0]


def test_a_new_site_starts_on_format_2_and_a_trial_on_format_1(home, tmp_path):
    assert home.policy() == Policy(format=2) and status.status(home)["warnings"] == []
    site = trial.init(tmp_path / "trial", ["a"], Broker.parse("amqp://127.0.0.1:1"))[1]
    assert site.policy() == Policy() and status.status(site)["warnings"] == []


@pytest.mark.parametrize("first", ["", "format = 1\n", "# ours\r\n  format=1 # old\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_upgrade_keeps_settings_and_comments(home, first, encoding):
    home.policy_path.write_text(f"{first}min_cell = 7  # the board's rule", encoding)
    assert "fedlogit policy upgrade" in status.describe(status.status(home))
    assert policy_file.upgrade(home) and not policy_file.upgrade(home)
    assert home.policy() == Policy(format=2, min_cell=7)
    assert "the board's rule" in home.policy_path.read_text()


def test_the_command(home):
    home.policy_path.write_text("min_rows = 20\n")
    assert "now of format 2" in cli("policy", "upgrade", home.path).stdout
    assert home.policy() == Policy(format=2, min_rows=20)


def test_the_cap_is_not_taken_for_a_rule_that_format_1_keeps(home):
    home.policy_path.write_text("max_unattended = 5\n")
    with pytest.raises(InputError, match="needs `format = 2`"):
        home.policy()


@pytest.mark.parametrize("start", [1, 2])
def test_format_3_zeroes_a_written_budget_and_says_so(home, start, capsys):
    kept = "min_cell = 7\n[offer]\nage = []\n"
    old = f"format = {start}\nepsilon_budget = 4.0\nallow_site_folds = false\n"
    home.policy_path.write_text(old + kept)
    policy.upgrade(home.path, 3)
    assert "`epsilon_budget` was 4, and is now 0" in capsys.readouterr().out
    assert home.policy() == Policy(format=3, min_cell=7, offer={"age": ()})
    assert not policy_file.upgrade(home)


@pytest.mark.parametrize("terminal, asked, expected", [(0, None, 2), (0, 3, 3), (1, None, 3)])
def test_a_person_is_offered_format_3_and_a_script_must_ask(
    tmp_path, monkeypatch, terminal, asked, expected
):
    for stream in "stdin", "stderr":
        monkeypatch.setattr(f"sys.{stream}.isatty", lambda: terminal)
    monkeypatch.setattr("typer.confirm", lambda _, default, err: default)
    setup.request(tmp_path / "east", "east", policy_format=asked)
    assert Home.open(tmp_path / "east").policy() == Policy(format=expected)
