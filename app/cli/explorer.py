"""The commands that keep a long EXPLORER study going."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.homes import CoordinatorHome, SiteHome, open_home, print_next
from fedlogit.cli.output import say, warn
from fedlogit.cli.studies import Name
from fedlogit.common.errors import InputError

Yes = Annotated[bool, typer.Option("--yes", help="Go ahead despite the warning, without asking.")]


def _agree(question: str, refusal: str, yes: bool) -> None:
    if not (yes or (sys.stdin.isatty() and typer.confirm(question, err=True))):
        raise InputError(f"{refusal}; to go ahead all the same, add --yes")


def release(home: SiteHome, study: Name, yes: Yes = False) -> None:
    """Site: let rows that are held back from an EXPLORER model go, after a warning."""
    from fedlogit.federation.operating import explorer
    from fedlogit.worker.explorer.held import describe_held

    site = open_home(home, "site")
    command, held = explorer.release_command(site, study)
    warn(f"{study}: {describe_held(held)}")
    warn(
        "the coordinator and the other sites will be able to work out the totals over just these "
        "rows. Where few patients are in a total, it gives away their values and outcomes"
    )
    _agree("Release them?", "nothing was released", yes)
    explorer.queue(site, command)
    print(f"Released what was held back from {study}, unless the data change first.")
    if not site.is_running():
        say("This takes effect when the worker next runs.")


def key_holders(
    home: CoordinatorHome,
    study: Name,
    sites: Annotated[list[str], typer.Argument(metavar="SITE...", help="2 to 5 of its sites.")],
) -> None:
    """Replace an EXPLORER study's key holders."""
    from fedlogit.federation.operating import explorer

    names = [name for each in sites for name in each.split(",") if name]
    explorer.replace_holders(open_home(home, "coordinator"), study, names)
    print(f"{', '.join(names)} will hold the keys of {study}, once most of the old holders agree.")
    print_next("They do so when they next connect. Follow it:", ("status", home))


def warn_of_revocation(home: Path, site: str, yes: bool) -> None:
    from fedlogit.federation.operating import explorer

    risks = explorer.revocation_risks(open_home(home, "coordinator"), site)
    for risk in risks:
        mend = f"`fedlogit key-holders HOME {risk.study} {' '.join(risk.successors)}`"
        when = "First replace them, and see in `status` that it is done" if risk.fatal else "See"
        warn(f"study {risk.study} {risk.text}" + (f". {when}: {mend}" if risk.successors else ""))
    if any(risk.fatal for risk in risks):
        _agree(f"Revoke {site}?", f"{site} was not revoked", yes)


def register(app: typer.Typer) -> None:
    app.command()(release)
    app.command("key-holders")(key_holders)
