"""Which of a file's several tables holds the patients."""

from collections.abc import Callable, Collection, Mapping, Sequence

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.header import EMPTY, NO_HEADER
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import find_name, listed, shown
from fedlogit.worker.reading.tables.table import Table


def choose(
    tables: Mapping[str, Callable[[], Table]],
    title: str,
    noun: str,
    settings: DataSettings,
    wanted: Sequence[str],
    hidden: Collection[str] = (),
) -> Table:
    """The one that `sheet` names, or else the only one that has the wanted columns."""
    # In a folder, `sheet` may be meant for the workbooks beside a file of one table.
    if settings.sheet is not None and (noun == "sheet" or len(tables) > 1):
        return tables[_named(list(tables), settings.sheet, title, noun)]()
    opened: dict[str, Table] = {}
    faults: list[DataError] = []
    for name in (name for name in tables if name not in hidden):
        try:
            opened[name] = tables[name]()
        except DataError as fault:
            if fault.kind not in (EMPTY, NO_HEADER):
                raise
            faults.append(fault)
    if not opened:
        raise faults[0] if faults else DataError(f"{title} holds no {noun} of data.", kind=EMPTY)
    fitting = [name for name, table in opened.items() if table.has(wanted)]
    if len(fitting) > 1:
        raise DataError(
            f"{title} has several {noun}s that could be the data: {listed(fitting)}. Name one as "
            "`sheet` in the data settings, or save each as a file of one folder to use them all.",
            kind=f"a {'workbook' if noun == 'sheet' else 'file'} with several {noun}s of data",
        )
    # Failing a full match, the nearest gives the most useful "no such column".
    best = max(opened, key=lambda name: sum(opened[name].has([column]) for column in wanted))
    # More patients, but for one misspelt name, must not go unnoticed.
    near = [
        name
        for name, table in opened.items()
        if name != best and sum(table.has([column]) for column in wanted) * 2 > len(wanted)
    ]
    if near and fitting:
        opened[best].warn(
            f"{title}: only the {noun} {shown(best)} was read. Some of the study's columns, but "
            f"not all, are also in {listed(near)}."
        )
    return opened[best]


def _named(names: list[str], wanted: int | str, title: str, noun: str) -> str:
    found = find_name(wanted, names) if isinstance(wanted, str) else [wanted - 1]
    if not found or found[0] >= len(names):
        raise DataError(
            f"{title} has no {noun} {shown(wanted)}, which `sheet` in the data settings names. Its "
            f"{noun}s are {listed(names)}.",
            kind="no such sheet",
        )
    return names[found[0]]
