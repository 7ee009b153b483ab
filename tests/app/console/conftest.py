from contextlib import closing

import pytest

from support.browser import Browser
from support.console import Federation


@pytest.fixture
def federation(tmp_path, monkeypatch):
    return Federation(tmp_path, monkeypatch)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as started:
        yield started.start()


@pytest.fixture
def planning(tmp_path, monkeypatch):
    """Its sites have policy format 3."""
    return Federation(tmp_path, monkeypatch, 3)
