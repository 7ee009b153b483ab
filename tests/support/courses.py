"""Runs a study as it goes where some site cannot work ahead."""

from contextlib import contextmanager
from unittest.mock import patch

from fedlogit.common.studies.features import WORKING_AHEAD, offered
from fedlogit.coordinator import synchronous
from fedlogit.coordinator.lifecycle.versions import common_features


def _without(features):
    return [name for name in features if name != WORKING_AHEAD]


@contextmanager
def step_by_step():
    with (
        patch.object(synchronous, "common_features", lambda *a: _without(common_features(*a))),
        patch("support.direct.offered", lambda: _without(offered())),
    ):
        yield
