"""The two things that Wine lacks. `make test-wine` puts this file into the Windows Python."""

import subprocess
import sys

# Python asks WMI for the system's version, and Wine's answer crashes it.
sys.modules["_wmi"] = None

_run = subprocess.run


def _without_access_lists(command, **options):
    if str(command[0]).endswith(("whoami.exe", "icacls.exe")):
        return subprocess.CompletedProcess(command, 0, b"S-1-5-21-0-0-0-1000")
    return _run(command, **options)


subprocess.run = _without_access_lists
