"""Bringing a site's policy to format 2, with its settings and comments as they are."""

import re
import shlex
import tomllib

from fedlogit.common.base.typed_files import read_text
from fedlogit.common.errors import InputError
from fedlogit.federation import files
from fedlogit.federation.home import Home
from fedlogit.worker.disclosure.policy import CAP_SETTINGS, Policy

_FORMAT = re.compile(r"""^([ \t]*["']?format["']?[ \t]*=[ \t]*)[^\s#]+""", re.MULTILINE)


def upgrade(home: Home) -> bool:
    """False if there was nothing to do."""
    before = home.policy()
    if before.guards:
        return False
    text, found = _FORMAT.subn(r"\g<1>2", read_text(home.policy_path), count=1)
    text = ("" if found else "format = 2\n") + f"{text.rstrip()}\n\n{CAP_SETTINGS}"
    if Policy.model_validate(tomllib.loads(text)) != before.model_copy(update={"format": 2}):
        raise InputError(f"cannot convert {home.policy_path}; set `format = 2` in it by hand")
    files.write(home.policy_path, text)
    return True


def outdated_warning(home: Home) -> str | None:
    if not home.is_site or home.settings.trial or home.policy().guards:
        return None
    return (
        "this site's policy is of format 1, under which an analyst can aim a study at one patient; "
        f"run `fedlogit policy upgrade {shlex.quote(str(home.path))}`"
    )
