"""The list of commands in `fedlogit --help`, grouped by who uses them."""

from typing import Any

from typer.core import TyperGroup

AUDIENCES: dict[str, tuple[str, ...]] = {
    "For an analyst, with files on this machine": (
        "demo", "dictionary", "run", "describe", "fit", "select", "extend", "validate", "plan",
        "survival", "effect", "predict", "contrast", "lrt", "report",
    ),
    "For an analyst, in a federation": (
        "variables", "submit", "status", "result", "evaluate", "cancel",
    ),
    "For whoever decides what a site shares": (
        "check", "policy", "approve", "reject", "withdraw", "release", "audit", "console",
        "people", "erase",
    ),
    "For whoever sets up and runs a site or the coordinator": (
        "init", "federation", "worker", "coordinator", "health", "notify", "key-holders",
        "service", "doctor", "backup", "restore", "reset",
    ),
}  # fmt: skip


class ByAudience(TyperGroup):
    # Some versions of typer use click's classes for these arguments, and others their own.
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        shown = {name: command for name, command in self.commands.items() if not command.hidden}
        listed = {name for names in AUDIENCES.values() for name in names}
        others = tuple(name for name in shown if name not in listed)
        width = max(map(len, shown))
        room = formatter.width - width - 6
        for audience, names in (AUDIENCES | {"Other commands": others}).items():
            if rows := [
                (name.ljust(width), shown[name].get_short_help_str(room)) for name in names
            ]:
                with formatter.section(audience):
                    formatter.write_dl(rows)
