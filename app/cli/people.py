"""The `people` commands: who may sign in to a site's console."""

import sys
from typing import Annotated

import typer

from fedlogit.cli.homes import SiteHome, open_home
from fedlogit.cli.output import say

Person = Annotated[str, typer.Argument(metavar="PERSON", help="As decisions will record it.")]


def add(home: SiteHome, person: Person) -> None:
    """Enrol a person, or set their password again. A script gives it on standard input."""
    from fedlogit.federation.operating import passwords

    site = open_home(home, "site")
    if sys.stdin.isatty():
        prompt = f"Password (at least {passwords.SHORTEST_PASSWORD} characters)"
        password = typer.prompt(prompt, hide_input=True, confirmation_prompt=True, err=True)
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    print(f"{passwords.enrol(site, person, password).name} can sign in to the console.")


def remove(home: SiteHome, person: Person) -> None:
    """End a person's sessions, and let them sign in no more. Their decisions stand."""
    from fedlogit.common.base.spelling import printable
    from fedlogit.federation.operating import passwords

    passwords.remove(open_home(home, "site"), person)
    print(f"Removed {printable(person)}.")


def show(home: SiteHome) -> None:
    """List the people who are enrolled."""
    from fedlogit.federation.operating import passwords

    people = passwords.enrolled(open_home(home, "site"))
    for login in people.values():
        print(login.name)
    if not people:
        say("Nobody is enrolled.")


def register(app: typer.Typer) -> None:
    about = "Site: who may sign in to the console."
    group = typer.Typer(help=about, no_args_is_help=True, rich_markup_mode=None)
    group.command()(add)
    group.command()(remove)
    group.command("list")(show)
    app.add_typer(group, name="people")
