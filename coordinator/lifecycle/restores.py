"""What keeps a coordinator that was restored from going on with studies that have ended since."""

from collections.abc import Sequence

from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.messages import SAY_HELLO, Closed
from fedlogit.coordinator.lifecycle.records import StudyRecord, read_records
from fedlogit.coordinator.lifecycle.versions import send_about, site_about

_OPEN = "it was open in the backup from which the coordinator was restored; submit it again"


def end_open_studies(turn: Turn) -> None:
    """In a backup."""
    for record in read_records(turn):
        if not record.over:
            record.state = record.stage = "failed"
            record.waiting = {}
            record.set_error(FedlogitError(_OPEN))
            record.save(turn)


def announce(turn: Turn, sites: Sequence[str]) -> None:
    """A site's Hello lists the studies that began after the backup, which are then closed too."""
    for record in read_records(turn):
        for site in set(record.sites) & set(sites) if record.error == _OPEN else ():
            turn.send(site, Closed(run=record.run))
    for site in sites:
        turn.send(site, SAY_HELLO)


def ask_sites(turn: Turn, records: Sequence[StudyRecord], sites: Sequence[str]) -> None:
    """The store was copied back by hand, so any of its open studies may have ended since."""
    for record in records:
        turn.put(f"run/{record.run}/witnesses", [])
    for site in sites:
        about, sign = site_about(turn, site), turn.signs.get(site)
        if (about and about.number) or (sign and sign.pulses):
            runs = tuple(record.run for record in records if site in record.sites)
            send_about(turn, site, query=True, runs=runs)
        else:
            turn.send(site, SAY_HELLO)


def has_ended(turn: Turn, record: StudyRecord, site: str) -> bool:
    """The site says so. It takes two, or one could end every study by feigning a restore."""
    witnesses = turn.get(key := f"run/{record.run}/witnesses")
    if witnesses is None or site not in record.sites:
        return False
    turn.put(key, witnesses := sorted({*witnesses, site}))
    return len(witnesses) >= min(2, len(record.sites))
