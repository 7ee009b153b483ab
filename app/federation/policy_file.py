"""Bringing a site's policy to a later format, with its settings and comments as they are."""

import re
import tomllib

from fedlogit.common.base.platforms import command_line
from fedlogit.common.base.typed_files import read_text
from fedlogit.common.errors import InputError
from fedlogit.federation import files
from fedlogit.federation.home import Home
from fedlogit.worker.disclosure.policy import (
    CAP_SETTINGS,
    FORMAT_3_POLICY_FILE,
    OWN_FIGURES_SETTING,
    Policy,
)

#: The keys that format 3 has no use for.
_RETIRED = "max_unattended", "period_days", "allow_site_folds"


def _setting(key: str) -> re.Pattern[str]:
    return re.compile(rf"""^([ \t]*["']?{key}["']?[ \t]*=[ \t]*)[^\s#]+""", re.MULTILINE)


def upgrade(home: Home, to: int = 2) -> bool:
    """False if there was nothing to do."""
    before = home.policy()
    if before.format >= to:
        return False
    text, found = _setting("format").subn(rf"\g<1>{to}", read_text(home.policy_path), count=1)
    text = ("" if found else f"format = {to}\n") + text
    changed: dict[str, object] = {"format": to}
    if to == 3:
        text = _setting("epsilon_budget").sub(r"\g<1>0", text)
        for key in _RETIRED:
            text = _setting(key).sub(r"# not in format 3: \g<0>", text)
        fresh = Policy(format=3)
        changed |= {key: getattr(fresh, key) for key in (*_RETIRED, "epsilon_budget")}
    text = _with_settings(text, OWN_FIGURES_SETTING if to == 3 else CAP_SETTINGS)
    if Policy.model_validate(tomllib.loads(text)) != before.model_copy(update=changed):
        raise InputError(f"cannot convert {home.policy_path}; set `format = {to}` in it by hand")
    files.write(home.policy_path, text)
    return True


def _with_settings(text: str, settings: str) -> str:
    """They go before the first table, such as `[offer]`, or they would become part of it."""
    table = re.search(r"^[ \t]*\[[A-Za-z\"'. _]+\][ \t]*(#.*)?$", text, re.MULTILINE)
    at = table.start() if table else len(text)
    return f"{text[:at].rstrip()}\n\n{settings}" + (f"\n{text[at:]}" if table else "")


def begin_with_format_3(home: Home) -> None:
    """For a home that has just been made, whose policy nobody has edited."""
    files.write(home.policy_path, FORMAT_3_POLICY_FILE)


def outdated_warning(home: Home) -> str | None:
    if not home.is_site or home.settings.trial or home.policy().guards:
        return None
    return (
        "this site's policy is of format 1, under which an analyst can aim a study at one patient; "
        f"run `fedlogit policy upgrade {command_line([home.path])} --format 3`"
    )
