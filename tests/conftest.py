"""Brokers for the tests. Each xdist worker starts its own, and only if a test asks."""

from contextlib import closing

import pytest

from support.broker import Node

IMAGE = "rabbitmq:4.1"


def docker_answers():
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@pytest.fixture(scope="session")
def broker_url():
    """A broker that tests share, and so must not stop or configure."""
    if docker_answers():
        from testcontainers.community.rabbitmq import RabbitMqContainer

        with RabbitMqContainer(IMAGE, username="test", password="test") as container:
            address = container.get_connection_params()
            yield f"amqp://test:test@{address.host}:{address.port}/%2F"
    else:
        with Node() as node:
            yield node.start().url


@pytest.fixture
def own_node():
    """A running node for one test, which may kill it."""
    with Node() as node:
        yield node.start()
