"""`init` and the `federation` commands. Each ends by printing the next."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedlogit.cli.explorer import Yes, warn_of_revocation
from fedlogit.cli.homes import CoordinatorHome, names_in, print_next
from fedlogit.cli.joining import accept, join
from fedlogit.cli.policy import PolicyFormat, begin_policy, chosen_format
from fedlogit.common.errors import InputError

if TYPE_CHECKING:
    from fedlogit.federation.home import Home

NewHome = Annotated[Path, typer.Argument(metavar="HOME", help="A new or empty folder.")]
Fingerprint = Annotated[
    str, typer.Option(help="As its sender gave it to you, by another route than the file.")
]
Sites = Annotated[str, typer.Option(metavar="NAMES", help="Sites to invite, such as a,b,c.")]
Analysts = Annotated[str, typer.Option(metavar="NAMES", help="Analysts to invite, such as x,y.")]
Days = Annotated[int, typer.Option(min=1, max=90, help="How long the invitations last.")]
InstalledAt = Annotated[
    str | None, typer.Option(metavar="PATH", help="The broker's folder on its own machine.")
]
Listen = Annotated[
    str | None, typer.Option(metavar="[IP:]PORT", help="Default: the broker URL's port.")
]
Analyst = Annotated[
    bool, typer.Option("--analyst", help="Not a site: one who submits studies and reads results.")
]


def _announce(home: "Home", sites: list[str]) -> None:
    """What follows any change to the charter."""
    from fedlogit.federation.enrolment.broker_files import placement

    pin = ("charter.json", "--fingerprint", home.roster().fingerprint)
    print_next(
        "Write the broker's files:", ("federation", "broker", home.path, *placement(home).arguments)
    )
    if sites:
        print_next(
            "Running workers get the charter through the broker. To any other party, and to a\n"
            f"worker of version 0.1.0, send {home.charter_path}, and the fingerprint by another\n"
            "route. Each runs this with its own home:",
            ("federation", "pin", sites[-1], *pin),
        )


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the homes.")],
    sites: Annotated[str, typer.Option(help="Site names, such as a,b,c.")],
    broker: Annotated[str, typer.Option(metavar="URL", help="amqp://USER:PASSWORD@HOST:PORT")],
    analysts: Annotated[str, typer.Option(help="Analysts' names, such as x,y.")] = "",
    policy_format: Annotated[
        int,
        typer.Option(
            min=1, max=3, metavar="1|2|3",
            help="3: each site approves each plan, once. 1: the sites answer anything.",
        ),
    ] = 1,
) -> None:  # fmt: skip
    """Make a trial federation: a home for each party, on an existing broker login."""
    from fedlogit.common.transport.address import Broker
    from fedlogit.federation import policy_file
    from fedlogit.federation.enrolment import trial

    hub, *others = trial.init(folder, names_in(sites), Broker.parse(broker), names_in(analysts))
    homes = [home for home in others if home.is_site]
    for home in homes:
        begin_policy(home, policy_format)
        policy_file.upgrade(home, policy_format)
    asker = next((home for home in others if home.is_analyst), hub)
    print(f"Made a trial federation in {folder}. Whoever can read it holds every party's keys.")
    print_next(
        "Start each party, giving each site its own data:",
        ("coordinator", hub.path),
        *(("worker", home.path, "--data", f"{home.name}.csv") for home in homes),
    )
    if policy_format == 3:
        print_next("Then submit a plan:", ("submit", asker.path, "plan.toml"))
        print_next("Each site approves it:", *(("approve", home.path, "NAME") for home in homes))
        return
    print_next("Then submit a study:", ("submit", asker.path, "study.toml"))
    differences = {
        1: "Unlike real sites, these answer anything, with no approval (policy format 1).",
        2: "These sites refuse plans (policy format 2).",
    }
    print_next(
        f"{differences[policy_format]}\nTo have a person approve each plan, as at a real site:",
        *(("policy", "upgrade", home.path, "--format", "3") for home in homes),
    )


def create(
    path: NewHome,
    broker: Annotated[
        str, typer.Option(metavar="URL", help="amqps://HOST:PORT, or several with commas.")
    ],
    sites: Sites = "",
    analysts: Analysts = "",
    days: Days = 7,
    installed_at: InstalledAt = None,
    listen: Listen = None,
) -> None:
    """Coordinator: start a federation, with its invitations and the broker's files."""
    from fedlogit.common.transport.address import Broker
    from fedlogit.federation.enrolment import admission, broker_files, invitations

    invitations.check_names(invited := names_in(f"{sites},{analysts}"))
    folder = path.resolve().parent / "broker"
    if invited:
        broker_files.check_new(folder, path, installed_at, listen)
    elif installed_at or listen:
        raise InputError("--installed-at and --listen go with --sites or --analysts")
    home = admission.create(path, Broker.parse(broker))
    print(f"Created federation {home.roster().federation}, with its coordinator in {path}.")
    if invited:
        _invite(home, sites, analysts, days, (folder, installed_at, listen))
        return
    print_next("Invite the sites:", ("federation", "invite", path, "--sites", "SITE,SITE"))
    print_next(
        "Or each site runs this on its own machine, with its own name:",
        ("federation", "request", "SITE", "--name", "SITE"),
    )


def invite(
    path: CoordinatorHome, sites: Sites = "", analysts: Analysts = "", days: Days = 7
) -> None:
    """Coordinator: write an invitation for each newcomer, and the broker's files."""
    from fedlogit.federation.enrolment.broker_files import placement
    from fedlogit.federation.home import Home

    home = Home.open(path, "coordinator")
    if not names_in(f"{sites},{analysts}"):
        raise InputError("say whom to invite, with --sites or --analysts")
    folder = path.resolve().parent / placement(home).folder
    _invite(home, sites, analysts, days, (folder, None, None))
    if home.roster().sites:
        print_next("Each earlier site then consents:", ("federation", "accept", "SITE"))
        if names_in(analysts):
            print(
                "A site on version 0.1.0 must upgrade before it can pin a roster with an analyst."
            )


def _invite(
    home: "Home", sites: str, analysts: str, days: int, place: tuple[Path, str | None, str | None]
) -> None:
    from fedlogit.federation.enrolment import invitations

    written = invitations.invite(home, names_in(sites), names_in(analysts), days)
    broker(home.path, *place)
    print_next(
        f"Send each party its file from {written[0].parent}, as you would a password: for {days} "
        "days,\nwhoever uses it first joins under that name. Each runs this on its own machine:",
        *(
            ("federation", "join", file.stem, file.name)
            + (("--data", f"{file.stem}.csv") if file.stem in names_in(sites) else ())
            for file in written
        ),
    )
    print_next(
        "When all have joined, read out the fingerprint in a call with them all:",
        ("federation", "show", home.path),
    )


def request(
    path: NewHome,
    name: Annotated[str, typer.Option(help="The party's permanent name.")],
    analyst: Analyst = False,
    policy_format: PolicyFormat = None,
) -> None:
    """Site or analyst: make keys, and a request to join that holds only their public halves."""
    from fedlogit.federation.enrolment import joining

    chosen = chosen_format(policy_format, analyst=analyst)
    home, made = joining.request(path, name, analyst=analyst)
    begin_policy(home, chosen)
    review = "" if analyst else f" Review its policy in {home.policy_path}."
    print(f"Made the keys of {name} in {path}.{review}")
    admit = ("federation", "admit", "coordinator", home.request_path.name, *["--analyst"] * analyst)
    print_next(
        f"Send {home.request_path} to the coordinator, and the fingerprint by another route.\n"
        "It runs this with its own home:",
        (*admit, "--fingerprint", made.fingerprint),
    )


def admit(
    path: CoordinatorHome,
    file: Annotated[Path, typer.Argument(metavar="REQUEST", help="The site's request file.")],
    fingerprint: Fingerprint,
    analyst: Analyst = False,
) -> None:
    """Coordinator: put a site or an analyst on the roster and issue its certificate."""
    from fedlogit.federation.enrolment import admission
    from fedlogit.federation.home import Home

    home = Home.open(path, "coordinator")
    name = admission.admit(home, file, fingerprint, analyst=analyst)
    print(f"Admitted {name}. Admit any other sites before you go on.")
    if analyst:
        print("A site on version 0.1.0 must upgrade before it can pin this or any later roster.")
    _announce(home, [name])


def pin(
    path: Annotated[Path, typer.Argument(metavar="HOME", help="The site's home.")],
    file: Annotated[
        Path, typer.Argument(metavar="CHARTER", help="The coordinator's charter.json.")
    ],
    fingerprint: Fingerprint,
) -> None:
    """Site or analyst: accept a roster, with its certificate and broker address."""
    from fedlogit.federation.enrolment import joining, summary
    from fedlogit.federation.home import Home

    home = Home.open(path, "joiner")
    joining.pin(home, file, fingerprint)
    print(summary.describe(home))
    if home.is_analyst:
        print_next("Pinned. Submit a study:", ("submit", path, "study.toml"))
        return
    print(
        "\nPinned. Confirm this fingerprint with each other site directly: with made-up sites as\n"
        "your partners in a sum, the coordinator could read your part."
    )
    print_next(
        "Start the worker with your data, unless it is running:",
        ("worker", path, "--data", f"{home.name}.csv"),
    )


def revoke(
    path: CoordinatorHome,
    site: Annotated[str, typer.Argument(help="The site's or analyst's name.")],
    yes: Yes = False,
) -> None:
    """Coordinator: take a site or an analyst off the roster. Its name cannot be used again."""
    from fedlogit.federation.enrolment import admission, invitations
    from fedlogit.federation.home import Home

    home = Home.open(path, "coordinator")
    warn_of_revocation(path, site, yes)
    if invitations.withdraw(home, site):
        print(f"Withdrew the invitation of {site}, which was unused. The name is free again.")
        _announce(home, [])
        return
    admission.revoke(home, site)
    print(f"Revoked {site}. It can reach the broker until the broker has its new files.")
    _announce(home, home.roster().sites)


def renew(path: CoordinatorHome) -> None:
    """Coordinator: renew every party's certificate, and announce the broker's addresses."""
    from fedlogit.federation.enrolment import admission
    from fedlogit.federation.home import Home

    home = Home.open(path, "coordinator")
    admission.renew(home)
    print("Renewed the parties' certificates. The roster and its fingerprint are unchanged.")
    _announce(home, home.roster().sites)


def show(path: Annotated[Path, typer.Argument(metavar="HOME", help="Any party's home.")]) -> None:
    """Show the roster, its fingerprint and when certificates expire."""
    from fedlogit.federation.enrolment import summary
    from fedlogit.federation.home import Home

    print(summary.describe(Home.open(path)))


def broker(
    path: CoordinatorHome,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    installed_at: InstalledAt = None,
    listen: Listen = None,
) -> None:
    """Coordinator: write RabbitMQ's configuration, certificate and definitions for the roster."""
    from fedlogit.federation.enrolment import broker_files
    from fedlogit.federation.home import Home

    home = Home.open(path, "coordinator")
    place = broker_files.write(home, folder, installed_at, listen)
    print(f"Wrote {folder}. It belongs at {place} on the broker's machine, owned by its user.")
    settings = (
        f"RABBITMQ_CONFIG_FILE={place}/rabbitmq.conf",
        f"RABBITMQ_ENABLED_PLUGINS_FILE={place}/enabled_plugins",
    )
    print_next("Start a new broker:", (*settings, "rabbitmq-server"), program="env")
    print_next(
        "Or update a running one (restart it to load a renewed certificate):",
        ("import_definitions", f"{place}/definitions.json"),
        *(("delete_user", name) for name, m in home.roster().members.items() if m.revoked),
        program="rabbitmqctl",
    )
    print_next("Then start the coordinator, unless it is running:", ("coordinator", path))


def register(app: typer.Typer) -> None:
    app.command()(init)
    group = typer.Typer(
        help="Set up a real federation: enrolment, certificates and the broker's files.",
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    for command in (create, invite, join, accept, show, revoke, renew, broker, request, admit, pin):
        group.command()(command)
    app.add_typer(group, name="federation")
