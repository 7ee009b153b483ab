"""The commands with which an analyst runs studies, and a site decides on them."""

import json as json_text
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from fedlogit.cli.homes import AnyHome, SiteHome, open_home, print_next
from fedlogit.cli.output import (
    Csv,
    FigureFormat,
    Figures,
    Json,
    Output,
    Recalibrated,
    Report,
    Save,
    Tables,
    progress_line,
    say,
    warn,
)

AskerHome = Annotated[
    Path, typer.Argument(metavar="HOME", help="An analyst's home, or the coordinator's.")
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The name of a plan or a study.")]
Reason = Annotated[
    str,
    typer.Option(
        metavar="TEXT", help="For this site's audit log. A plan's analyst is shown it too."
    ),
]
By = Annotated[
    str | None, typer.Option(metavar="PERSON", help="Who decides. Default: this account.")
]
Wait = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", min=0, help="Wait until it has finished or settled."),
]


def submit(home: AskerHome, file: Annotated[Path, typer.Argument(metavar="FILE.toml")]) -> None:
    """Start a plan or a study. Submit a plan again to amend it."""
    from fedlogit.common.intake.loading import load_study
    from fedlogit.common.plans.loading import dropped_conditions, is_plan
    from fedlogit.federation.analyst.offers import with_levels
    from fedlogit.federation.operating import plans, studies

    asker = open_home(home, "asker")
    if is_plan(file):
        plan, taken = plans.submit(asker, file)
        name = plan.name
        for warning in dropped_conditions(plan):
            warn(warning)
    else:
        study = load_study(file)
        if asker.is_coordinator:
            # Such files have long been taken as written, so offered codes must not turn a
            # column of numbers into categories.
            study = with_levels(study, studies.overview(asker), only_needed=True)
        name, taken = study.name, studies.submit(asker, study)
    print(f"Submitted {name}.")
    if not taken and asker.is_analyst:
        warn("the coordinator does not answer; the broker keeps the study for it")
    elif not taken:
        warn("the coordinator is not running; the study starts when it does")
    print_next("Follow it:", ("status", home), ("result", home, name, "--wait", 600))


def status(
    home: AnyHome,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Only this plan or study, in full.")
    ] = None,
    open_only: Annotated[bool, typer.Option("--open", help="Leave out what has ended.")] = False,
    json: Json = False,
    follow: Annotated[bool, typer.Option("--follow", help="Print each change.")] = False,
) -> None:
    """Show each study's stage, and who it is waiting for."""
    from fedlogit.federation.operating import status

    party, shown = open_home(home), None
    while shown is None or follow:
        facts = status.narrowed(status.status(party), name, open_only=open_only)
        if (news := status.without_ticking(facts)) != shown:
            shown = news
            text = status.describe(facts, whole=name is not None) + "\n" * follow
            print(json_text.dumps(facts) if json else text, flush=True)
        time.sleep((2 if party.is_analyst else 0.25) * follow)


def result(
    home: AnyHome,
    study: Name,
    wait: Wait = None,
    json: Json = False,
    save: Save = None,
    save_recalibrated: Recalibrated = None,
    report: Report = None,
    csv: Csv = None,
    figures: Figures = None,
    figure_format: FigureFormat = "png",
    tables: Tables = None,
    model_version: Annotated[
        int | None, typer.Option(metavar="N", help="At a site: an earlier version of a live model.")
    ] = None,
) -> None:
    """Print the result of a plan or a study. PLAN.ANALYSIS names one analysis."""
    from fedlogit.federation.operating import results

    output = Output(json, save, report, save_recalibrated, csv, figures, figure_format, tables)
    output.check()
    with progress_line() as progress:
        found = results.result(open_home(home), study, wait, progress, model_version)
    output.show(found)


def evaluate(home: AskerHome, study: Name) -> None:
    """Evaluate an EXPLORER study's current model on the rows that are in it."""
    from fedlogit.federation.operating import studies

    name = studies.evaluate(open_home(home, "asker"), study)
    print(f"Submitted {name}. The result of {study} will include it until the model changes.")
    print_next("Follow it:", ("result", home, name, "--wait", 600))


def cancel(
    home: AskerHome,
    study: Name,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="The analyst is shown it.")] = "",
    by: By = None,
) -> None:
    """Close a plan, or end a study. Results that are there are kept."""
    from fedlogit.federation.operating import people, plans, studies

    asker = open_home(home, "asker")
    end = plans.cancel if plans.is_plan(asker, study) else studies.cancel
    end(asker, study, people.person(by), reason.strip()[:1000])
    print(f"Cancelled {study}. Each site forgets its rows when it next connects.")


def variables(home: AskerHome, json: Json = False) -> None:
    """List the variables and levels that the sites offer."""
    from fedlogit.federation.analyst import offers
    from fedlogit.federation.operating import studies

    known = studies.overview(open_home(home, "asker"))
    print(json_text.dumps(offers.catalogue(known)) if json else offers.describe(known))


def _decide(
    home: Path,
    name: str,
    action: Literal["approve", "reject", "withdraw"],
    reason: str,
    by: str | None,
    revision: int | None = None,
    *,
    faults: bool = False,
    own_figures: bool = False,
) -> None:
    from fedlogit.common.errors import InputError
    from fedlogit.federation.operating import people, site_plans, site_view, status, studies
    from fedlogit.worker.plans.records import DECISIONS

    site, person, done = open_home(home, "site"), people.person(by), DECISIONS[action]
    if site_plans.has_plan(site, name):
        plan = site_plans.decide(
            site,
            name,
            action,
            by=person,
            reason=reason,
            revision=revision,
            faults=faults,
            own_figures=own_figures,
        )
        if (
            action == "approve"
            and not own_figures
            and (lacking := sorted({*plan.own_figures} - {*plan.consented}))
        ):
            warn(
                f"{', '.join(lacking)} may show this site's own figures, and will then fail. "
                "To consent to that, approve again with --own-figures."
            )
        with studies.view_of(site) as store:
            facts = site_plans.facts(store, plan, site.name)
        if action == "approve" and facts["faults"]:
            warn(
                "the analyses with a fault will fail, unless it is mended in this site's data "
                "first. If it lies in the plan, the analyst must amend that."
            )
    elif faults:
        raise InputError(f"--faults is for a plan, and this site has none named {name}")
    else:
        decided = studies.decide(
            site,
            name,
            action,
            by=person,
            reason=reason,
            own_figures=own_figures and site.policy().format == 3,
        )
        facts = site_view.at_site(decided, site.policy())
        if action == "reject" and studies.holds_loss(site, decided.run):
            done = "open"
            say(
                "The loss of rows is refused, and they stay in the model. To leave, use `withdraw`."
            )
    print(status.describe_study(facts | {"state": done}, whole=action == "approve"))
    if not site.is_running():
        say("This takes effect when the worker next runs.")


def approve(
    home: SiteHome,
    study: Name,
    reason: Reason = "",
    by: By = None,
    revision: Annotated[
        int | None, typer.Option(metavar="N", help="Refuse if the plan was amended after this one.")
    ] = None,
    own_figures: Annotated[
        bool, typer.Option("--own-figures", help="Consent to showing this site's own totals too.")
    ] = False,
) -> None:
    """Site: let a plan or a study go ahead, or confirm a large loss of rows."""
    _decide(home, study, "approve", reason, by, revision, own_figures=own_figures)


def reject(
    home: SiteHome,
    study: Name,
    reason: Reason = "",
    by: By = None,
    faults: Annotated[
        bool, typer.Option("--faults", help="Tell the analyst the plan's faults, with no value.")
    ] = False,
) -> None:
    """Site: refuse a plan or a study, or a large loss of rows that waits to be confirmed."""
    _decide(home, study, "reject", reason, by, faults=faults)


def withdraw(home: SiteHome, study: Name, reason: Reason = "", by: By = None) -> None:
    """Site: take back an approval, and take this site's rows out of an EXPLORER model."""
    _decide(home, study, "withdraw", reason, by)
    if open_home(home, "site").policy().guards:
        say("If taking rows out of a model would show a patient, they wait: see `fedlogit status`.")


def erase(
    home: SiteHome,
    plan: Annotated[str | None, typer.Argument(metavar="[PLAN]", help="Default: all.")] = None,
    by: By = None,
) -> None:
    """Site: erase plans' frozen rows, as when a patient withdraws."""
    from fedlogit.federation.operating import erasing, people

    site = open_home(home, "site")
    if not (names := erasing.erase(site, plan, by=people.person(by))):
        print("There are no frozen rows to erase.")
        return
    done = "The worker is erasing" if site.is_running() else "Erased"
    print(f"{done} the frozen rows of {', '.join(names)}.")
    say(
        "The site answers nothing more there until a refresh is approved. Take the patient out\n"
        "of the export before you approve one."
    )


def audit(
    home: SiteHome,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Only this plan's or study's entries.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
    head: Annotated[
        str | None, typer.Option(metavar="HASH", help="An earlier head that must be in the chain.")
    ] = None,
) -> None:
    """Site: print and verify the log of what was asked and what was released."""
    from fedlogit.common.errors import FedlogitError
    from fedlogit.common.runtime.audit import START
    from fedlogit.federation.operating import audit_log, studies

    with studies.view_of(open_home(home, "site")) as store:
        entries = store.audit_log()
    for entry in entries if name is None else audit_log.narrowed(entries, name):
        print(json_text.dumps(entry) if json else audit_log.describe(entry))
    hashes = [START, *(entry["hash"] for entry in entries)]
    if head is not None and head.strip().lower() not in hashes:
        raise FedlogitError("that head is not in the chain: the log was rewritten since")
    say(f"The chain of {len(entries)} entries is whole. Its head is {hashes[-1]}")


def register(app: typer.Typer) -> None:
    asking = variables, submit, status, result, evaluate, cancel
    for command in *asking, approve, reject, withdraw, erase, audit:
        app.command()(command)
