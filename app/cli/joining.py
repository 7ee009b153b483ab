"""`federation join` and `accept`: a party consents to a roster that came through the broker."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.homes import names_in, print_next
from fedlogit.cli.output import say, warn
from fedlogit.cli.policy import PolicyFormat, begin_policy, chosen_format
from fedlogit.common.base.spelling import listed, printable
from fedlogit.common.errors import InputError

if TYPE_CHECKING:
    from fedlogit.federation.enrolment.consent import Offer
    from fedlogit.federation.home import Home

_CALL = (
    "Now speak with the others by another route, all in one call. The coordinator reads out the\n"
    "fingerprint from `fedlogit federation show`, and each party says whether it matches."
)
_EARLIER = "For an analyst who joined before you, a site that knows them can speak."


def _asked(question: str) -> str:
    say(question)
    try:
        return input().strip()
    except EOFError:
        return ""


def _show(offer: "Offer") -> None:
    say(f"\nRoster {offer.charter.roster.serial} awaits your consent:")
    for change in offer.changes:
        say(f"    {printable(change)}")


def _heard(offer: "Offer") -> tuple[str, ...]:
    if not offer.witnesses:
        return ()
    earlier = f"{_EARLIER}\n" if offer.first and offer.charter.roster.analysts else ""
    question = (
        "It matches, and the roster has your keys. Tell the others so.\n"
        "With made-up partners in a sum, the coordinator could read your part.\n"
        f"{earlier}"
        f"Have you heard the same from {printable(', '.join(offer.witnesses))}, "
        "each in person? (yes/no)"
    )
    return offer.witnesses if _asked(question).lower() in ("y", "yes") else ()


def _start_worker(home: "Home") -> None:
    if home.name in home.roster().sites:
        print_next(
            "Start the worker with your data, unless it is running:",
            ("worker", home.path, "--data", f"{home.name}.csv"),
        )
    else:
        print_next("Submit a study:", ("submit", home.path, "study.toml"))


def join(
    path: Annotated[Path, typer.Argument(metavar="HOME", help="A new or empty folder.")],
    file: Annotated[Path, typer.Argument(metavar="INVITATION", help="From the coordinator.")],
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Then run the site's worker on these data.")
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="For the others. Default: until they join."),
    ] = None,
    policy_format: PolicyFormat = None,
    proxy: Annotated[
        str | None,
        typer.Option(metavar="URL", help="An HTTP proxy, as http://HOST:PORT, or `environment`."),
    ] = None,
) -> None:
    """Site or analyst: make keys, join through the broker, and check the roster."""
    from fedlogit.cli.running import worker
    from fedlogit.common.base.typed_files import load_json
    from fedlogit.federation.documents import Invitation
    from fedlogit.federation.enrolment import consent, guest

    invitation = load_json(file, Invitation)
    if data and invitation.analyst:
        raise InputError(f"{file} invites an analyst, who has no --data")
    if data and not data.exists():
        raise InputError(f"{data} does not exist")
    # A second try must leave alone a policy that may have been edited since the first.
    again = any((path / n).exists() for n in (f"{invitation.name}.request.json", "roster.json"))
    chosen = 2 if again else chosen_format(policy_format, analyst=invitation.analyst)
    home = guest.home_for(path, invitation, proxy, lambda new: begin_policy(new, chosen))
    if home.is_site and policy_format and home.policy().format != policy_format:
        warn(f"{home.policy_path} was made earlier, and is kept; see `fedlogit policy upgrade`")
    if not home.roster_path.exists():
        say(f"The keys of {home.name} are in {path}, and stay there.")
        if not invitation.analyst:
            say(f"Review its policy in {home.policy_path} before you consent.")
    mismatch = False
    while not home.roster_path.exists():
        guest.fetch(home, invitation, wait, lambda state: say(printable(state)))
        if (offer := consent.waiting(home)) is None:  # accepted meanwhile, in the console
            break
        _show(offer)
        typed = _asked(f"{_CALL}\nFingerprint (or Enter, to do this later):")
        if not typed:
            print_next(
                f"{home.name} is admitted. It takes no part until you consent:",
                ("federation", "accept", path),
            )
            raise typer.Exit(2 if mismatch else 1 if data else 0)
        try:
            offer.check_fingerprint(typed)
        except InputError as error:
            warn(str(error))
            mismatch = True
            continue
        consent.accept(home, typed, _heard(offer), offer.token)
    print(f"{home.name} has joined, and pinned roster {home.roster().serial}. Delete {file}.")
    if data:
        worker(path, data)
    else:
        _start_worker(home)


def accept(
    path: Annotated[Path, typer.Argument(metavar="HOME", help="The site's or analyst's home.")],
    fingerprint: Annotated[
        str | None, typer.Option(help="As it was read out to you. Default: ask.")
    ] = None,
    confirmed_by: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="The newcomers who told you that it matches theirs."),
    ] = None,
) -> None:
    """Site or analyst: consent to the roster that has come through the broker."""
    from fedlogit.federation.enrolment import consent
    from fedlogit.federation.home import Home

    home = Home.open(path, "joiner")
    if (offer := consent.waiting(home)) is None:
        raise InputError(
            f"no roster awaits the consent of {home.name}; a site's worker receives it while it "
            "and the coordinator run"
        )
    _show(offer)
    if fingerprint is None and offer.needs_fingerprint:
        fingerprint = _asked(f"{_CALL}\nFingerprint:")
    offer.check_fingerprint(fingerprint or "")
    heard = _heard(offer) if confirmed_by is None else names_in(confirmed_by)
    if strangers := [name for name in heard if name not in offer.charter.roster.members]:
        raise InputError(f"this roster does not have {listed(strangers)}")
    consent.accept(home, fingerprint or "", heard, offer.token)
    print(f"Pinned roster {offer.charter.roster.serial}.")
    if offer.first:
        _start_worker(home)
