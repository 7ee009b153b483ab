"""What can stand between a site and its broker: a proxy, a link that is cut, a closed network."""

import os
import secrets
import select
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest

from support.broker import free_ports, listening
from support.processes import eventually


@contextmanager
def tinyproxy(folder, allowed_port, host="127.0.0.1", login=None):
    """Its HOST:PORT. It opens tunnels to one port only."""
    if not shutil.which("tinyproxy"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("tinyproxy is not installed")
    (port,) = free_ports(1)
    lines = [f"Port {port}", f"Listen {host}", f"ConnectPort {allowed_port}", "LogLevel Critical"]
    (settings := folder / f"tinyproxy{port}.conf").write_text(
        "\n".join([*lines, *([f"BasicAuth {login[0]} {login[1]}"] if login else []), ""])
    )
    with subprocess.Popen(["tinyproxy", "-d", "-c", settings], stdout=subprocess.DEVNULL) as proxy:
        try:
            eventually(lambda: listening(port, host))
            yield f"{host}:{port}"
        finally:
            proxy.kill()


@contextmanager
def serving(handle):
    """The port of a server on loopback, which calls `handle` with each connection in a thread."""

    def attend(connection):
        with connection, suppress(OSError):
            handle(connection)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=attend, args=(server.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield server.getsockname()[1]
        finally:
            server.shutdown(socket.SHUT_RDWR)


def cutting(target, every, cuts):
    """A relay that drops each connection after this many bytes, and notes that in `cuts`."""

    def relay(near):
        with socket.create_connection(target) as far:
            left = every
            while left > 0:
                for source in select.select([near, far], [], [])[0]:
                    if not (data := source.recv(max(min(left, 4096), 1))):
                        return
                    (far if source is near else near).sendall(data)
                    left -= len(data)
            cuts.append(every)

    return relay


@contextmanager
def closed_network():
    """The command that runs a program in a new network namespace, and its only neighbour."""
    name, subnet = f"fl{secrets.token_hex(3)}", f"10.213.{secrets.randbelow(250)}"
    inside = ["ip", "netns", "exec", name]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name]).returncode:
        pytest.skip("this account cannot make a network namespace")
    try:
        for command in (
            f"ip link add {name}a type veth peer name {name}b netns {name}",
            f"ip address add {subnet}.1/30 dev {name}a",
            f"ip link set {name}a up",
            f"ip -n {name} address add {subnet}.2/30 dev {name}b",
            f"ip -n {name} link set {name}b up",
            f"ip -n {name} link set lo up",
        ):
            subprocess.run(command.split(), check=True)
        yield inside, f"{subnet}.1"
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)
