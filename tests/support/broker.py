"""A private RabbitMQ node on loopback, which a test may configure, stop and kill."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest

HOW_TO_GET = (
    "RabbitMQ is not installed: run `apt-get install rabbitmq-server` or `brew install rabbitmq`"
)
#: A quorum queue that is killed in its first moments never elects a leader.
SETTLE_SECONDS = 2


def scripts_folder():
    """Debian's wrappers in /usr/sbin switch user and ignore our environment, so look past them."""
    if prefix := os.environ.get("FEDLOGIT_RABBITMQ"):  # a conda environment
        return Path(prefix, "lib", "rabbitmq", "sbin")
    found = shutil.which("rabbitmq-server")
    folders = [Path("/usr/lib/rabbitmq/bin"), *([Path(found).parent] if found else [])]
    return next((folder for folder in folders if (folder / "rabbitmq-server").exists()), None)


def require_rabbitmq():
    if scripts_folder() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(HOW_TO_GET)


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [held.getsockname()[1] for held in sockets]
    for held in sockets:
        held.close()
    return ports


def listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def await_url(url):
    address, deadline = urlsplit(url), time.monotonic() + 120
    while not listening(address.port, address.hostname):
        assert time.monotonic() < deadline, "the shared broker did not start"
        time.sleep(0.05)
    return url


class Node:
    """Use it in a `with` block, which cleans up, and call `start`.

    `config` is added to a plain listener. To boot from other files, replace `config_file` and
    `plugins_file` first. A node made with `peer=` joins that node's cluster when it first starts.
    """

    def __init__(self, config="", *, peer=None):
        require_rabbitmq()
        self.folder = Path(tempfile.mkdtemp(prefix="fedlogit-node-"))
        self.port, self._distribution_port, epmd_port = free_ports(3)
        self.name = f"node{self.port}@localhost"
        self.url = f"amqp://guest:guest@127.0.0.1:{self.port}/%2F"
        self._epmd_port = peer._epmd_port if peer else epmd_port
        self._owns_epmd = peer is None
        self._epmd = self._server = None
        if peer:
            shutil.copy(peer.folder / ".erlang.cookie", self.folder)
            config += "\ncluster_formation.peer_discovery_backend = classic_config"
            config += f"\ncluster_formation.classic_config.nodes.1 = {peer.name}"
        self.config_file = self.folder / "rabbitmq.conf"
        self.config_file.write_text(f"listeners.tcp.1 = 127.0.0.1:{self.port}\n{config}\n")
        self.plugins_file = self.folder / "enabled_plugins"
        self.plugins_file.write_text("[].\n")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        if self._epmd:
            self._epmd.kill()
            self._epmd.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def environment(self):
        prefix = os.environ.get("FEDLOGIT_RABBITMQ")
        path = [scripts_folder(), *([Path(prefix, "bin")] if prefix else []), os.environ["PATH"]]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("RABBITMQ_")}
        settings = {
            "PATH": os.pathsep.join(map(str, path)),
            "HOME": self.folder,
            "RABBITMQ_NODENAME": self.name,
            "RABBITMQ_PID_FILE": self.folder / "pid",
            "RABBITMQ_CONF_ENV_FILE": self.folder / "none.conf",
            "RABBITMQ_ADVANCED_CONFIG_FILE": self.folder / "advanced.config",
            "RABBITMQ_CONFIG_FILE": self.config_file,
            "RABBITMQ_ENABLED_PLUGINS_FILE": self.plugins_file,
            "RABBITMQ_MNESIA_BASE": self.folder / "data",
            "RABBITMQ_LOG_BASE": self.folder / "log",
            "RABBITMQ_DIST_PORT": self._distribution_port,
            "ERL_EPMD_PORT": self._epmd_port,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1}",
            "ERL_CRASH_DUMP_SECONDS": 0,
        }
        return inherited | {name: str(value) for name, value in settings.items()}

    def start(self, *, wait=True):
        if self._owns_epmd and self._epmd is None:
            # Left to itself, the node starts an epmd that outlives it.
            self._epmd = self._spawn(shutil.which("epmd", path=self.environment["PATH"]) or "epmd")
            self._await_port(self._epmd_port, self._epmd)
        self._server = self._spawn(scripts_folder() / "rabbitmq-server")
        if wait:
            self._await_port(self.port, self._server)
        return self

    def stop(self):
        self._server.terminate()
        self._server.wait(60)
        self.kill()

    def kill(self):
        """kill -9 of the script and the Erlang machine under it."""
        if self._server:
            with suppress(ProcessLookupError):
                os.killpg(self._server.pid, signal.SIGKILL)
            with suppress(FileNotFoundError, ProcessLookupError, ValueError):
                os.kill(int((self.folder / "pid").read_text()), signal.SIGKILL)
            (self.folder / "pid").unlink(missing_ok=True)
            self._server.wait()
            self._server = None
            deadline = time.monotonic() + 30
            while listening(self._distribution_port) and time.monotonic() < deadline:
                time.sleep(0.02)

    def restart(self):
        self.stop()
        return self.start()

    def settle(self):
        """Call this between creating queues and `kill`."""
        time.sleep(SETTLE_SECONDS)

    def ctl(self, *arguments):
        command = [scripts_folder() / "rabbitmqctl", "--silent", *map(str, arguments)]
        done = subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def _spawn(self, program):
        with (self.folder / "output").open("ab") as output:
            return subprocess.Popen(
                [program],
                env=self.environment,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def _await_port(self, port, process):
        deadline = time.monotonic() + 120
        while not listening(port):
            # A failed boot exits with status 0.
            if process.poll() is not None or time.monotonic() > deadline:
                output = (self.folder / "output").read_text(errors="replace")
                raise RuntimeError(f"{process.args[0]} did not start:\n{output[-3000:]}")
            time.sleep(0.05)
