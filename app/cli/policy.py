"""The `policy` commands."""

import typer

from fedlogit.cli.homes import SiteHome, open_home


def upgrade(home: SiteHome) -> None:
    """Site: convert the policy to format 2, which demands disclosure control of every study."""
    from fedlogit.federation import policy_file

    site = open_home(home, "site")
    if not policy_file.upgrade(site):
        print(f"{site.policy_path} is of format 2 already.")
        return
    print(
        f"{site.policy_path} is now of format 2, with its settings as they were.\n"
        "A study that is not plain now waits for `fedlogit approve`. The coordinator, and the\n"
        "other sites of a study, need fedlogit 0.2.0 or later. A fit that is under way begins\n"
        "again. A live EXPLORER model takes no more from this site until it is submitted anew."
    )


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="A site's policy.", no_args_is_help=True, rich_markup_mode=None)
    group.command()(upgrade)
    app.add_typer(group, name="policy")
