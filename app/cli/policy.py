"""The `policy` commands, and the choice of a format for a new site."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.homes import SiteHome, open_home
from fedlogit.common.errors import InputError

if TYPE_CHECKING:
    from fedlogit.federation.home import Home

PolicyFormat = Annotated[
    int | None,
    typer.Option(
        min=2, max=3, metavar="2|3",
        help="3: a person approves each plan, once. Default: ask at a terminal, or else 2.",
    ),
]  # fmt: skip

_OFFER = (
    "Under policy format 3 this site serves plans, and answers only what a named person here has\n"
    "approved. Under format 2 it serves no plans, and plain studies run unattended.\n"
    "Use format 3?"
)


def chosen_format(asked: int | None, *, analyst: bool) -> int:
    """A script that says nothing gets format 2, since it may rely on studies not waiting."""
    if analyst and asked:
        raise InputError("--policy-format is for a site; an analyst has no policy")
    if asked or analyst or not (sys.stdin.isatty() and sys.stderr.isatty()):
        return asked or 2
    return 3 if typer.confirm(_OFFER, default=True, err=True) else 2


def begin_policy(home: "Home", chosen: int) -> None:
    from fedlogit.federation import policy_file

    if chosen == 3:
        policy_file.begin_with_format_3(home)


def upgrade(
    home: SiteHome,
    to: Annotated[
        int,
        typer.Option(
            "--format", min=2, max=3, metavar="2|3",
            help="3: a person approves each plan, once. 2: rules decide which studies wait.",
        ),
    ] = 2,
) -> None:  # fmt: skip
    """Site: convert the policy to a later format, and keep its settings."""
    from fedlogit.federation import policy_file

    site = open_home(home, "site")
    before = site.policy()
    if not policy_file.upgrade(site, to):
        print(f"{site.policy_path} is of format {before.format} already.")
    elif to == 2:
        print(
            f"{site.policy_path} is now of format 2, with its settings as they were.\n"
            "A study that is not plain now waits for `fedlogit approve`. The coordinator, and the\n"
            "other sites of a study, need fedlogit 0.2.0 or later. A fit that is under way begins\n"
            "again. A live EXPLORER model takes no more from this site until it is submitted anew."
        )
    else:
        print(
            f"{site.policy_path} is now of format 3. The site serves plans, and every plan or\n"
            "study waits for `fedlogit approve`, even one that is under way and was not approved."
        )
        if before.epsilon_budget:
            print(
                f"`epsilon_budget` was {before.epsilon_budget:g}, and is now 0. Private studies "
                "run unattended only if you set it again."
            )
        if not before.allow_site_folds:
            print(
                "Analyses that show this site's own figures, such as leaving one site out, need\n"
                "the approver's separate consent. `allow_own_figures = false` forbids them."
            )


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="A site's policy.", no_args_is_help=True, rich_markup_mode=None)
    group.command()(upgrade)
    app.add_typer(group, name="policy")
