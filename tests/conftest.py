"""What the whole run shares: its settings, a quick way to start the command, and a broker."""

import gc
import logging
import os
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from support import launcher
from support.broker import Node, await_url, scripts_folder

IMAGE = "rabbitmq:4.2.5"

# BLAS's threads spin while they wait, on cores that the other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Without cached bytecode, each of many processes would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

_STACK, _BROKER = pytest.StashKey[ExitStack](), pytest.StashKey[str]()


def pytest_addoption(parser):
    parser.addoption("--short", action="store_true", help="Thin out the tests marked `long`.")


def pytest_configure(config):
    config.stash[_STACK] = stack = ExitStack()
    config.add_cleanup(stack.close)
    if not hasattr(config, "workerinput") and hasattr(os, "pidfd_open"):
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fedlogit-"))
        os.environ["FEDLOGIT_TEST_COMMAND"] = str(launcher.start(Path(folder), stack))


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Booting a broker is dear, so xdist's workers share one, which boots while they collect."""
    config = node.config
    if _BROKER not in config.stash:
        wanted = "not broker" not in config.option.markexpr
        available = wanted and (docker_answers() or scripts_folder())
        url = config.stash[_STACK].enter_context(broker()) if available else ""
        config.stash[_BROKER] = url
    node.workerinput["broker_url"] = config.stash[_BROKER]


def thinned(items):
    """Of a long test, every fifth case. One that has no cases is left to `make test-long`."""
    cases = Counter()
    for item in items:
        cases[test := item.nodeid.partition("[")[0]] += 1
        if not item.get_closest_marker("long") or (test != item.nodeid and cases[test] % 5 == 1):
            yield item


def pytest_collection_modifyitems(config, items):
    """Files with broker tests take longest, and would leave a core idle if they came last."""
    if config.getoption("--short"):
        kept = dict.fromkeys(thinned(items))
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = kept
    slow = {item.path for item in items if item.get_closest_marker("broker")}
    items.sort(key=lambda item: item.path not in slow)


def pytest_collection_finish():
    """Going over the libraries' objects again and again would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


def docker_answers():
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def broker():
    """Its URL. It may still be booting."""
    if docker_answers():
        from testcontainers.community.rabbitmq import RabbitMqContainer

        with RabbitMqContainer(IMAGE, username="test", password="test") as container:
            address = container.get_connection_params()
            yield f"amqp://test:test@{address.host}:{address.port}/%2F"
    else:
        with Node() as node:
            yield node.start(wait=False).url


@pytest.fixture(scope="session")
def broker_url(pytestconfig):
    """A broker that tests share, and so must not stop or configure."""
    shared = getattr(pytestconfig, "workerinput", {}).get("broker_url")
    return await_url(shared or pytestconfig.stash[_STACK].enter_context(broker()))


@pytest.fixture(autouse=True)
def _own_logging():
    """A command that ran in this process would leave every later test logging to a closed file."""
    logger = logging.getLogger("fedlogit")
    handlers, level = list(logger.handlers), logger.level
    yield
    logger.handlers[:] = handlers
    logger.setLevel(level)


@pytest.fixture
def own_node():
    """A running node for one test, which may kill it."""
    with Node() as node:
        yield node.start()


@pytest.fixture
def few_rounds(monkeypatch):
    """For tests of which rows are in an EXPLORER model, and not of its last digits."""
    monkeypatch.setattr("fedlogit.worker.explorer.learner.TOLERANCE", 0.3)


@pytest.fixture
def same_secret(monkeypatch):
    """On some secret scales the search for deciles takes another exchange."""
    monkeypatch.setattr("fedlogit.worker.queries.secret.os", SimpleNamespace(urandom=bytes))
