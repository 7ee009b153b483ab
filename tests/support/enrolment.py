"""A real federation, enrolled through the commands, and a node booted from its broker folder."""

import re
from contextlib import contextmanager

from typer.testing import CliRunner

from fedlogit.cli import build
from fedlogit.federation.home import Home
from support.broker import Node

FINGERPRINT = re.compile(r"(?:[0-9a-f]{5}-){7}[0-9a-f]{5}")


def run(*arguments):
    """Run a command in this process, which is quick. Return its output, or raise its error."""
    done = CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def fingerprint_of(home):
    return FINGERPRINT.search(run("federation", "show", home))[0]


class Federation:
    """Homes are `folder / name`, and `hub` is the coordinator's."""

    def __init__(self, folder, sites, url="amqps://localhost:5671"):
        self.folder = folder
        self.hub = folder / "coordinator"
        self.charter = self.hub / "charter.json"
        self.broker_folder = folder / "broker"
        self.node = None
        run("federation", "create", self.hub, "--broker", url)
        for site in sites:
            self.admit(self.request(site))
        self.distribute()

    def home(self, name):
        return Home.open(self.folder / name)

    def request(self, site):
        run("federation", "request", self.folder / site, "--name", site)
        return self.home(site).request_path

    def admit(self, request):
        fingerprint = fingerprint_of(request.parent)
        return run("federation", "admit", self.hub, request, "--fingerprint", fingerprint)

    def pin(self, site):
        fingerprint = fingerprint_of(self.hub)
        run("federation", "pin", self.folder / site, self.charter, "--fingerprint", fingerprint)

    def add(self, site):
        self.admit(self.request(site))
        self.distribute()

    def revoke(self, site):
        run("federation", "revoke", self.hub, site)
        self.distribute()

    def distribute(self):
        """Pin the charter at every site, and give a running node the commands that are printed."""
        for site in self.home("coordinator").roster().sites:
            self.pin(site)
        printed = run("federation", "broker", self.hub, self.broker_folder)
        for arguments in re.findall(r"^ +rabbitmqctl (.*)", printed, re.M) if self.node else ():
            self.node.ctl(*arguments.split())


def boot(node, broker_folder):
    node.config_file = broker_folder / "rabbitmq.conf"
    node.plugins_file = broker_folder / "enabled_plugins"
    return node.start()


@contextmanager
def running_federation(folder, sites):
    """A Federation whose `node` is up on mutual TLS. No party is started."""
    with Node() as node:
        federation = Federation(folder, sites, f"amqps://localhost:{node.port}")
        federation.node = boot(node, federation.broker_folder)
        yield federation
