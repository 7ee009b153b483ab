"""The HOME argument, and the next command that a step prints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.common.base.platforms import command_line

if TYPE_CHECKING:
    from fedlogit.federation.home import Home, Role

CoordinatorHome = Annotated[Path, typer.Argument(metavar="HOME", help="The coordinator's home.")]
SiteHome = Annotated[Path, typer.Argument(metavar="HOME", help="The site's home.")]
AnyHome = Annotated[Path, typer.Argument(metavar="HOME", help="Any party's home.")]


def open_home(path: Path, role: "Role | None" = None) -> "Home":
    from fedlogit.federation.home import Home

    return Home.open(path, role)


def print_next(lead: str, *commands: tuple[object, ...], program: str = "fedlogit") -> None:
    print(f"\n{lead}")
    for command in commands:
        print(f"    {command_line([program, *command])}")


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
