import pytest

from support.analysts import running_parties

running = pytest.fixture(running_parties, name="running")
