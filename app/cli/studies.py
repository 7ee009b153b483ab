"""The commands with which an analyst runs studies, and a site decides on them."""

import json as json_text
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from fedlogit.cli.homes import AnyHome, SiteHome, open_home, print_next
from fedlogit.cli.output import Json, Output, Recalibrated, Report, Save, progress_line, say, warn

AskerHome = Annotated[
    Path, typer.Argument(metavar="HOME", help="An analyst's home, or the coordinator's.")
]
Name = Annotated[str, typer.Argument(metavar="STUDY", help="The study's name.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="For this site's audit log.")]
Wait = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", min=0, help="Wait until it has finished or settled."),
]


def submit(home: AskerHome, file: Annotated[Path, typer.Argument(metavar="STUDY.toml")]) -> None:
    """Start a study."""
    from fedlogit.common.intake.loading import load_study
    from fedlogit.federation.operating import studies

    asker, study = open_home(home, "asker"), load_study(file)
    taken = studies.submit(asker, study)
    print(f"Submitted {study.name}.")
    if not taken and asker.is_analyst:
        warn("the coordinator does not answer; the broker keeps the study for it")
    elif not taken:
        warn("the coordinator is not running; the study starts when it does")
    print_next("Follow it:", ("status", home), ("result", home, study.name, "--wait", 600))


def status(
    home: AnyHome,
    json: Json = False,
    follow: Annotated[bool, typer.Option("--follow", help="Print each change.")] = False,
) -> None:
    """Show each study's stage, and who it is waiting for."""
    from fedlogit.federation.operating import status

    party, shown = open_home(home), None
    while shown is None or follow:
        facts = status.status(party)
        if (news := status.without_ticking(facts)) != shown:
            shown = news
            text = json_text.dumps(facts) if json else status.describe(facts) + "\n" * follow
            print(text, flush=True)
        time.sleep((2 if party.is_analyst else 0.25) * follow)


def result(
    home: AskerHome,
    study: Name,
    wait: Wait = None,
    json: Json = False,
    save: Save = None,
    save_recalibrated: Recalibrated = None,
    report: Report = None,
) -> None:
    """Print a study's result, or an EXPLORER study's current model."""
    from fedlogit.federation.operating import studies
    from fedlogit.results.table_one import result_or_table

    output = Output(json, save, report, save_recalibrated)
    output.check()
    with progress_line() as progress:
        found = studies.result(open_home(home, "asker"), study, wait, progress)
    output.show(result_or_table(found))


def evaluate(home: AskerHome, study: Name) -> None:
    """Evaluate an EXPLORER study's current model on the rows that are in it."""
    from fedlogit.federation.operating import studies

    name = studies.evaluate(open_home(home, "asker"), study)
    print(f"Submitted {name}. The result of {study} will include it until the model changes.")
    print_next("Follow it:", ("result", home, name, "--wait", 600))


def cancel(home: AskerHome, study: Name) -> None:
    """End a study. An EXPLORER study keeps its last model."""
    from fedlogit.federation.operating import studies

    studies.cancel(open_home(home, "asker"), study)
    print(f"Cancelled {study}. Each site forgets its rows when it next connects.")


def variables(home: AskerHome, json: Json = False) -> None:
    """List the variables and levels that the sites offer."""
    from fedlogit.federation.analyst import offers
    from fedlogit.federation.operating import studies

    known = studies.overview(open_home(home, "asker"))
    print(json_text.dumps(offers.catalogue(known)) if json else offers.describe(known))


def _decide(
    home: Path, name: str, action: Literal["approve", "reject", "withdraw"], reason: str
) -> None:
    from fedlogit.federation.operating import site_view, status, studies

    site = open_home(home, "site")
    decided = studies.decide(site, name, action, reason=reason)
    facts = site_view.at_site(decided, site.policy())
    done = {"approve": "approved", "reject": "rejected", "withdraw": "withdrawn"}[action]
    if action == "reject" and studies.holds_loss(site, decided.run):
        done = "open"
        say("The loss of rows is refused, and they stay in the model. To leave, use `withdraw`.")
    print(status.describe_study(facts | {"state": done}))
    if not site.is_running():
        say("This takes effect when the worker next runs.")


def approve(home: SiteHome, study: Name, reason: Reason = "") -> None:
    """Site: let a study that awaits approval go ahead, or confirm a large loss of rows."""
    _decide(home, study, "approve", reason)


def reject(home: SiteHome, study: Name, reason: Reason = "") -> None:
    """Site: refuse a study, or a large loss of rows that waits to be confirmed."""
    _decide(home, study, "reject", reason)


def withdraw(home: SiteHome, study: Name, reason: Reason = "") -> None:
    """Site: leave a study, and take this site's rows out of an EXPLORER model."""
    _decide(home, study, "withdraw", reason)
    if open_home(home, "site").policy().guards:
        say("If taking rows out of a model would show a patient, they wait: see `fedlogit status`.")


def audit(
    home: SiteHome,
    json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
    head: Annotated[
        str | None, typer.Option(metavar="HASH", help="An earlier head that must be in the chain.")
    ] = None,
) -> None:
    """Site: print and verify the log of what was asked and what was released."""
    from fedlogit.common.errors import FedlogitError
    from fedlogit.common.runtime.audit import START
    from fedlogit.federation.operating import status, studies

    with studies.view_of(open_home(home, "site")) as store:
        entries = store.audit_log()
    for entry in entries:
        print(json_text.dumps(entry) if json else status.describe_entry(entry))
    hashes = [START, *(entry["hash"] for entry in entries)]
    if head is not None and head.strip().lower() not in hashes:
        raise FedlogitError("that head is not in the chain: the log was rewritten since")
    say(f"The chain of {len(entries)} entries is whole. Its head is {hashes[-1]}")


def register(app: typer.Typer) -> None:
    asking = variables, submit, status, result, evaluate, cancel
    for command in *asking, approve, reject, withdraw, audit:
        app.command()(command)
