"""What each site can do, and which must upgrade before a study can run."""

from collections.abc import Iterable, Set

from fedlogit.common.base.spelling import listed
from fedlogit.common.base.version import VERSION
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.features import offered
from fedlogit.common.wire.messages import KNOWS_ABOUT, About, Hello


def site_about(state: State, site: str) -> About | None:
    """None while this version has not heard from it."""
    stored = state.get(f"about/{site}")
    return About.model_validate(stored) if stored else None


def send_about(turn: Turn, site: str, *, query: bool) -> None:
    number = turn.next_number("about")
    turn.send(site, About(number=number, version=VERSION, features=offered(), query=query))


def note_about(turn: Turn, site: str, about: About) -> None:
    known = site_about(turn, site)
    if known is None or about.number > known.number:
        turn.put(f"about/{site}", about)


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


def common_features(state: State, sites: Iterable[str]) -> list[str]:
    abouts = (site_about(state, site) or About() for site in sites)
    return sorted(set(offered()).intersection(*(about.features for about in abouts)))


def upgrade_notice(state: State, sites: Iterable[str], features: Set[str]) -> str:
    names = list(sites)
    missing = sorted({name for site in names for name in lacks(state, site, features)})
    return (
        f"site {', '.join(names)} must upgrade to fedlogit {VERSION} for {listed(missing)}; "
        "the study then goes on by itself"
    )
