"""Starts `fedlogit` by forking a process that has done the imports, which saves a second each time.

The command that tests run is a stand-in. It lends the fork its streams and signals, and ends as
the fork does. Given another locale or other limits, it becomes the real command instead.
"""

import json
import os
import resource
import select
import signal
import socket
import sys

_READ_AT_START = "PYTHON", "LC_", "LANG", "TZ", "OPENBLAS_", "OMP_", "POLARS_MAX_"


def conditions():
    """What a fork inherits from the server, or a library reads when it is imported."""
    os.umask(mask := os.umask(0))
    kinds = resource.RLIMIT_FSIZE, resource.RLIMIT_AS, resource.RLIMIT_NOFILE
    settings = sorted(item for item in os.environ.items() if item[0].startswith(_READ_AT_START))
    return repr([os.getuid(), mask, *map(resource.getrlimit, kinds), settings])


def stand_in(address, arguments):
    link = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    link.connect(address)
    request = [conditions(), os.getcwd(), dict(os.environ), arguments]
    socket.send_fds(link, [json.dumps(request).encode()], [0, 1, 2])
    for kind in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(kind, lambda number, _: link.send(bytes([number])))
    if (reply := link.recv(16)) == b"unlike":
        os.execv(sys.executable, [sys.executable, "-m", "fedlogit", *arguments])
    if (status := int(reply)) < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    sys.exit(status)


def preload():
    import gc
    import importlib
    import pkgutil
    import warnings

    federation = importlib.import_module("fedlogit.federation")
    for module in pkgutil.walk_packages(federation.__path__, "fedlogit.federation."):
        importlib.import_module(module.name)
    for name in "api", "common.transport.rabbit":
        importlib.import_module(f"fedlogit.{name}")
    importlib.import_module("fedlogit.cli").build()
    from fedlogit.common.base.schema import Record

    # Importing polars starts only housekeeping threads. Its pool starts at first use, in the fork.
    warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
    waiting = [Record]
    for record in waiting:
        record.model_rebuild()
        waiting += record.__subclasses__()
    gc.freeze()


def serve(listener):
    """Returns only in a fork, with its streams and arguments in place."""
    ours, inherited = conditions(), set(os.environ)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        link, _ = listener.accept()
        if "fedlogit" not in sys.modules:
            preload()
        if os.fork():
            link.close()
            continue
        listener.close()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        request, streams, *_ = socket.recv_fds(link, 2**20, 3)
        theirs, folder, environment, sys.argv[1:] = json.loads(request)
        if theirs != ours:
            link.send(b"unlike")
            os._exit(0)
        if child := os.fork():
            for stream in streams:
                os.close(stream)
            supervise(child, link)
        link.close()
        os.chdir(folder)
        for name in inherited - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        sys.stdin, sys.stdout = open(0, closefd=False), open(1, "w", closefd=False)  # noqa: SIM115
        sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
        return
    os._exit(0)


def supervise(child, link):
    """The link closes when the stand-in is killed."""
    try:
        ended = os.pidfd_open(child)
        while ended not in select.select([link, ended], [], [])[0]:
            os.kill(child, (link.recv(1) or [signal.SIGKILL])[0])
        link.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    finally:
        os._exit(0)


def start(folder, stack):
    """Returns the stand-in's path. The server lasts as long as the ExitStack."""
    import shlex
    import subprocess

    address, command = str(folder / "socket"), folder / "fedlogit"
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        server = [sys.executable, "-P", __file__, "serve", str(listener.fileno())]
        passed = {"stdin": subprocess.PIPE, "pass_fds": [listener.fileno()]}
        stack.enter_context(subprocess.Popen(server, **passed))
    words = shlex.join([sys.executable, "-SP", __file__, address])
    command.write_text(f'#!/bin/sh\nexec {words} "$@"\n')
    command.chmod(0o755)
    return command


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(socket.socket(fileno=int(sys.argv[2])))
        sys.modules["fedlogit.cli"].main()
    else:
        stand_in(sys.argv[1], sys.argv[2:])
