"""The libraries that only some sites need."""

import importlib
import importlib.util
import re
import sys
from types import ModuleType

from fedlogit.common.base.platforms import command_line
from fedlogit.common.errors import DataError

#: By module: the extra that brings it, and its requirement there.
OPTIONAL = {
    "pyreadstat": ("stats", "pyreadstat>=1.3.8"),
    "rdata": ("stats", "rdata>=1.1"),
    "sqlalchemy": ("sql", "sqlalchemy>=2.0"),
    "psycopg": ("postgres", "psycopg[binary]>=3.2"),
}


def library(name: str, purpose: str) -> ModuleType:
    extra, requirement = OPTIONAL[name]
    try:
        module = importlib.import_module(name)
        if _release(module.__version__) >= _release(requirement.partition(">=")[2]):
            return module
        problem = f"a later version of {name} than {module.__version__}"
    except ImportError:
        problem = f"{name}, which is not installed"
    raise DataError(
        f"reading {purpose} needs {problem} (it is in the `{extra}` extra). Run: "
        f"{_command(requirement)}",
        kind="a library for the site's data format is not installed",
    )


def _release(version: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", version)))


def _command(requirement: str) -> str:
    """For this very environment, and by the library's own name, as no index has fedlogit."""
    python = command_line([sys.executable])
    if importlib.util.find_spec("pip"):
        return f'{python} -m pip install "{requirement}"'
    return f'uv pip install --python {python} "{requirement}"'
