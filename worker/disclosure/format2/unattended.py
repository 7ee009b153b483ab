"""Which studies may run without a person, as far as one site can tell by itself."""

from collections.abc import Iterator, Sequence

from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.disclosure.plain import shape_concerns
from fedlogit.common.disclosure.site_lists import newly_alone, singled_out
from fedlogit.common.errors import DataError
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.faults import is_about_the_file
from fedlogit.worker.disclosure.format2.release_history import is_crowded
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.record_numbers import record_numbers
from fedlogit.worker.reading.tables.source import Source

_DAY = 86_400
#: Ways of dealing the rows into folds, in a period. Each adds equations on the same rows.
_MAX_PARTITIONS = 3
_MAX_SITE_LISTS = 200


def record_number_concerns(source: Source, policy: Policy, study: Study) -> list[Concern]:
    """A private study is not checked, since the outcome would be an answer without noise."""
    if study.private:
        return []
    try:
        found = record_numbers(source, study_needs(study), policy.not_record_numbers)
    except DataError as error:
        if is_about_the_file(error):
            raise
        return []  # The study's own reading meets the same fault, and tells it by a masked flag.
    texts = (
        f"{quoted(name)} looks like a record number, with which single patients can be picked "
        f"out: {why}. If it is a measurement, the site can list it in `not_record_numbers`"
        for name, why in found.items()
    )
    return [Concern(kind="record number", text=text) for text in texts]


def review(
    turn: Turn,
    policy: Policy,
    study: Study,
    sites: Sequence[str],
    run: str,
    of_data: Sequence[Concern] = (),
) -> list[Concern]:
    """A study that need not wait counts towards the cap, however it ends."""
    since = turn.now - policy.period_days * _DAY
    concerns = [*of_data, *_of_sites(turn, policy, sites)]
    if not study.private:  # the account protects its patients, though not a site's own figures
        folds, history = _of_folds(turn, study, since), _of_memory(turn, since)
        concerns = [*shape_concerns(study), *concerns, *folds, *history]
    if concerns or policy.require_approval:
        return concerns
    times = [time for time in turn.get("memory/unattended") or () if time > since]
    if len(times) >= policy.max_unattended:
        text = (
            f"the site has run {policy.max_unattended} studies unattended in "
            f"{policy.period_days:g} days, which is its `max_unattended`"
        )
        return [Concern(kind="cap", text=text)]
    turn.put("memory/unattended", [*times, turn.now])
    note_design(turn, policy, study, sites, run)
    return []


def note_design(turn: Turn, policy: Policy, study: Study, sites: Sequence[str], run: str) -> None:
    """Of a study that may go ahead."""
    note_sites(turn, sites, run)
    if partition := _partition(study):
        since = turn.now - policy.period_days * _DAY
        turn.put("memory/folds", _partitions(turn, since) | {partition: turn.now})


def note_sites(turn: Turn, sites: Sequence[str], run: str | None = None) -> None:
    """The latest list that only one `run` has used can be forgotten again."""
    known, own = turn.get("memory/sites") or [], sorted(sites)
    first = turn.get("memory/first on its sites")
    if own not in known:
        turn.put("memory/first on its sites", run and [run, own])
    elif first and first[1] == own and first[0] != run:
        turn.put("memory/first on its sites", None)
    turn.put("memory/sites", [*(each for each in known if each != own), own][-_MAX_SITE_LISTS:])


def forget_sites(turn: Turn, run: str) -> None:
    """Of a run that opened no total. One that has gone on to another exchange has opened one."""
    first, screen = turn.get("memory/first on its sites"), turn.get(f"run/{run}/screen") or {}
    if first and first[0] == run and not screen.get("opened"):
        turn.put("memory/sites", [each for each in turn.get("memory/sites") if each != first[1]])


def review_starters(state: State, policy: Policy, run: str, sites: Sequence[str]) -> list[Concern]:
    """An EXPLORER study may start without some of its sites, which is known only by then."""
    first = not set(state.get("memory/runs") or ()) - {run}
    if first or sorted(sites) in (state.get("memory/sites") or ()):
        return []
    return list(_of_sites(state, policy, sites))


def _of_sites(state: State, policy: Policy, sites: Sequence[str]) -> Iterator[Concern]:
    lists = [set(each) for each in state.get("memory/sites") or ()]
    if not lists or lists[-1] == set(sites) or policy.min_sites < 2:
        return
    near = [gap for each in lists if 0 < len(gap := each ^ set(sites)) < policy.min_sites]
    yield from singled_out(near[-1] if near else newly_alone(lists, set(sites)))


def _partition(study: Study) -> str | None:
    return f"{study.seed}/{study.count_folds(0)}" if study.folds == "rows" else None


def _partitions(state: State, since: float) -> dict[str, float]:
    return {name: at for name, at in (state.get("memory/folds") or {}).items() if at > since}


def _of_folds(state: State, study: Study, since: float) -> Iterator[Concern]:
    partition, known = _partition(study), _partitions(state, since)
    if partition and partition not in known and len(known) >= _MAX_PARTITIONS:
        text = (
            f"the rows have been dealt into folds in {len(known)} ways already, and each new way "
            "adds totals that can be set against the others: use an earlier `seed` and `fold_count`"
        )
        yield Concern(kind="folds", text=text)


def _of_memory(state: State, since: float) -> Iterator[Concern]:
    if (state.get("memory/lost") or since) > since:
        text = "the site's store was restored or lost, so it cannot compare with all its studies"
        yield Concern(kind="memory", text=text)
    elif is_crowded(state, since):
        text = "the site would have to forget the rows or cut-offs of recent studies"
        yield Concern(kind="memory", text=text)
