"""What each site can do, and which must upgrade before a study can run."""

from collections.abc import Iterable, Sequence, Set

from fedlogit.common.base.spelling import listed
from fedlogit.common.base.version import VERSION
from fedlogit.common.disclosure.guard import APPROVAL, GUARD
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.features import FEWER_EXCHANGES, SHORT_SUMS, WORKING_AHEAD, offered
from fedlogit.common.wire.messages import KNOWS_ABOUT, About, Hello, SiteStatus
from fedlogit.coordinator.lifecycle.records import StudyRecord, latest_hello


def site_about(state: State, site: str) -> About | None:
    """None while this version has not heard from it."""
    stored = state.get(f"about/{site}")
    return About.model_validate(stored) if stored else None


def unexamined(state: State, sites: Iterable[str]) -> list[str]:
    """Those whose last Hello went to version 0.1.0, which kept no sign of what they can do."""
    hellos = {site: latest_hello(state, site) for site in sites if not site_about(state, site)}
    return [site for site, hello in hellos.items() if hello.number and not hello.runs]


def send_about(turn: Turn, site: str, *, query: bool, runs: tuple[str, ...] = ()) -> None:
    number = turn.next_number("about")
    about = About(number=number, version=VERSION, features=offered(), query=query, runs=runs)
    turn.send(site, about)


def note_about(turn: Turn, site: str, about: About) -> bool:
    """Whether it has news of what the site can do or demands."""
    known = site_about(turn, site)
    if known and about.number <= known.number:
        return False
    turn.put(f"about/{site}", about)
    return known is None or (known.features, known.requires) != (about.features, about.requires)


def note_hello(turn: Turn, site: str, hello: Hello) -> None:
    known = site_about(turn, site)
    if KNOWS_ABOUT not in hello.runs:
        turn.put(f"about/{site}", About())
    elif known is None or not known.number:
        turn.put(f"about/{site}", None)
        send_about(turn, site, query=True)
    elif not hello.again:
        send_about(turn, site, query=False)


def lacks(state: State, site: str, features: Set[str]) -> Set[str]:
    return features and features - set((site_about(state, site) or About()).features)


def outdated(state: State, sites: Iterable[str], features: Set[str]) -> list[str]:
    """Those that are known to lack something. One that has not been heard from may lack nothing."""
    return sorted(s for s in sites if lacks(state, s, features) and site_about(state, s))


def common_features(state: State, record: StudyRecord) -> list[str]:
    abouts = (site_about(state, site) or About() for site in record.sites)
    own = set(offered()) - ({FEWER_EXCHANGES} if record.submitted_under == "0.1.0" else set())
    if record.guarded or FEWER_EXCHANGES not in own:  # The rules of policy format 2 are frozen.
        own -= {WORKING_AHEAD, SHORT_SUMS}
    return sorted(own.intersection(*(about.features for about in abouts)))


def upgrade_notice(state: State, sites: Sequence[str], features: Set[str]) -> str:
    return (
        f"site {', '.join(sites)} {_must_upgrade(state, sites, features)}; "
        "the study then goes on by itself"
    )


def unable_status(
    state: State, site: str, run: str, features: Set[str], serial: int
) -> SiteStatus | None:
    """What a site would answer to a bulletin that it cannot read."""
    if site_about(state, site) is None:
        return None
    reason = f"it {_must_upgrade(state, [site], features)}"
    return SiteStatus(run=run, number=0, serial=serial, state="waiting", reason=reason)


def _must_upgrade(state: State, sites: Sequence[str], features: Set[str]) -> str:
    missing = sorted({name for site in sites for name in lacks(state, site, features)})
    return f"must upgrade to fedlogit {VERSION} for {listed(missing)}"


def demand_guard(state: State, record: StudyRecord) -> bool:
    study, required = record.study, _required(state, record.sites)
    if study.is_online and any(APPROVAL in own for own in required):
        return True
    # A site of format 2 refuses a plan, so its rules never apply to one.
    return not study.plan and any(GUARD in own for own in required)


def all_approve(state: State, record: StudyRecord) -> bool:
    """Whether a person approves the study at each of its sites, in place of rules."""
    return not record.guarded and all(APPROVAL in own for own in _required(state, record.sites))


def _required(state: State, sites: Iterable[str]) -> list[tuple[str, ...]]:
    return [(site_about(state, site) or About()).requires for site in sites]
