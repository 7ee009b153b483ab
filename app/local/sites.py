"""From what a caller gives as `sites` to a named source for each."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.base.spelling import printable, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.worker.reading.dataset import as_dataset, repeated_rows
from fedlogit.worker.reading.remembered import remarks
from fedlogit.worker.reading.sources import open_source, split_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Source

#: Names that the protocol keeps for itself.
_RESERVED = {COORDINATOR: f"{COORDINATOR} (site)", "": "(unnamed)"}


def open_sites(
    sites: object, site_column: str | None, settings: DataSettings | None
) -> dict[str, Source]:
    named = named_sites(sites)
    if not named:
        raise InputError("there are no data: give at least one file or frame")
    _check_distinct([data for _, data in named])
    if site_column is None:
        found = [(name, open_source(data, settings)) for name, data in named]
    elif len(named) == 1:
        found = list(split_source(named[0][1], site_column, settings).items())
        if settings and settings.row_by_row:  # their order would tell the first row's site
            found.sort(key=lambda site: (len(site[0]), site[0]))
    else:
        raise InputError("a site column splits one file or frame, and there are several")
    if not 1 <= len(found) <= MAX_SITES:
        raise InputError(f"a study has 1 to {MAX_SITES} sites, not {len(found)}")
    sources: dict[str, Source] = {}
    for given, source in found:
        as_dataset(source).labels_compared = True  # when the levels are inferred
        name = printable(_RESERVED.get(given, given))
        if sources.setdefault(name, source) is not source:
            raise InputError(f"two sites are named {quoted(name)}")
    return sources


def reading_warnings(sources: Mapping[str, Source]) -> list[str]:
    """What the readers assumed or left out, in full, for a caller who owns all the data."""
    datasets = {site: as_dataset(source) for site, source in sources.items()}
    versions = (v for dataset in datasets.values() for v in dataset.remembered.versions.values())
    return [*remarks(versions), *repeated_rows(datasets)]


def named_sites(sites: object) -> list[tuple[str, object]]:
    if isinstance(sites, Mapping):
        return [(str(name), data) for name, data in sites.items()]
    given = list(sites) if isinstance(sites, list | tuple) else [sites]
    paths = [Path(data) if isinstance(data, str | os.PathLike) else None for data in given]
    names = [_stem(path) if path else f"site{i}" for i, path in enumerate(paths, 1)]
    counts = Counter(names)
    return [
        (str(path) if path and counts[name] > 1 else name, data)
        for name, path, data in zip(names, paths, given, strict=True)
    ]


def _stem(path: Path) -> str:
    path = path.absolute()
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _check_distinct(given: Sequence[object]) -> None:
    """Its rows would count twice, and every standard error would be too small."""
    paths = (os.path.realpath(data) for data in given if isinstance(data, str | os.PathLike))
    for path, count in Counter(paths).items():
        if count > 1:
            raise InputError(f"{printable(path)} is given twice")
