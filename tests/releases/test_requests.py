"""Each kind of study asks what version 0.2.0 asked, and finds what it found.

A running study resumes after an upgrade only as far as its requests are the same. Here the
coordinator is told that the sites are of that release, so it uses no later feature.

`PYTHONPATH=tests python tests/releases/test_requests.py` has the release write the recordings.
Do not rewrite them to make a test pass.
"""

import json
import sys
import tempfile
from itertools import islice, zip_longest
from pathlib import Path

import pytest

from support.released_studies import FIXTURE, POLICIES, STUDIES
from support.transcripts import (
    differences,
    outcome,
    run_study,
    transcript,
    whole_tasks,
    without_noise,
)
from support.upgrades import COORDINATOR, Version, installed_release

RECORDINGS = FIXTURE / "requests"


@pytest.fixture(scope="module")
def new():
    with Version() as version:
        yield version


def recorded(policy, name):
    return list(map(json.loads, (RECORDINGS / policy / f"{name}.jsonl").read_text().splitlines()))


def assert_same(found, wanted, where):
    if lines := list(islice(differences(found, wanted), 5)):
        pytest.fail("\n".join([f"{where} differs:", *lines]), pytrace=False)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.long
def test_a_study_asks_and_finds_what_the_release_did(policy, name, new, tmp_path):
    about = json.loads((FIXTURE / "about.json").read_text())
    federation = run_study(new, tmp_path, policy, name, about)
    tasks, ended = transcript(federation), outcome(federation, name)
    federation.switch(None)
    *asked, wanted = recorded(policy, name)
    pairs = zip_longest(whole_tasks(tasks), whole_tasks(asked))
    for place, (found, before) in enumerate(pairs, 1):
        assert found, f"the study stops before request {place}: {ended}"
        assert_same(found, before, f"request {place} of {len(asked)}")
    assert_same(ended, wanted, "the result")


def record(old, policy, name):
    with tempfile.TemporaryDirectory() as scratch:
        federation = run_study(old, Path(scratch), policy, name)
        about = federation.messages(COORDINATOR, "about")[0]
        lines = [*transcript(federation), outcome(federation, name)]
        federation.switch(None)
    kept = {key: about[key] for key in ("version", "features")}
    (FIXTURE / "about.json").write_text(json.dumps(kept, indent=1) + "\n")
    return without_noise(lines) if "epsilon" in STUDIES[name] else lines


def write_recordings(policies):
    with Version(installed_release("0.2.0")) as old:
        for policy in policies:
            (RECORDINGS / policy).mkdir(parents=True, exist_ok=True)
            for name in STUDIES:
                lines = record(old, policy, name)
                text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)
                (RECORDINGS / policy / f"{name}.jsonl").write_text(text)
                print(policy, name, len(lines) - 1, "requests:", str(lines[-1])[:200], flush=True)


if __name__ == "__main__":
    write_recordings(sys.argv[1:] or POLICIES)
