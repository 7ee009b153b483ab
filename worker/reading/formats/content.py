"""A file's bytes, taken out of any compression or archive. Nothing is written to disk."""

import bz2
import gzip
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.tables.spelling import shown
from fedlogit.worker.reading.tables.table import damaged

Stream = IO[bytes]
_PIECE = 2**20


@dataclass(frozen=True)
class Content:
    #: What messages call it.
    title: str
    name: str
    open: Callable[[], AbstractContextManager[Stream]]
    #: Of the file on disk, to which all that is unpacked from it is held.
    file_size: int
    #: Only if these are that file's own bytes.
    path: Path | None = None

    @classmethod
    def of(cls, path: Path) -> "Content":
        return cls(str(path), path.name, lambda: path.open("rb"), path.stat().st_size, path)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)


def _zstandard() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


_DECOMPRESSORS: dict[str, Callable[[Stream], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "Zstandard": lambda stream: _zstandard().open(stream),
}
COMPRESSIONS = tuple(_DECOMPRESSORS)


def decompressed(content: Content, form: str) -> Content:
    @contextmanager
    def opened() -> Iterator[Stream]:
        with (
            content.open() as outer,
            unpacking(content.title, form),
            _DECOMPRESSORS[form](outer) as stream,
        ):
            yield stream

    name = PurePosixPath(content.name)
    packed = content.suffix in (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd")
    inner = replace(content, name=name.stem if packed else content.name, open=opened, path=None)
    with opened() as stream:
        _measure(stream, content, 0)
    return inner


def members(content: Content, form: str) -> dict[str, Content]:
    """The files in a ZIP or tar archive."""

    @contextmanager
    def opened(name: str) -> Iterator[Stream]:
        with content.open() as outer, unpacking(content.title, form):
            if form == "ZIP":
                with zipfile.ZipFile(outer) as archive, archive.open(name) as stream:
                    yield stream
            else:
                with tarfile.open(fileobj=outer, mode="r:") as tar:
                    inner = tar.extractfile(name)
                    assert inner is not None
                    yield inner

    with content.open() as outer, unpacking(content.title, form):
        if form == "ZIP":
            names = check_zip(zipfile.ZipFile(outer), content)
        else:
            with tarfile.open(fileobj=outer, mode="r:") as tar:
                files = [entry for entry in tar if entry.isfile()]
            # A sparse file is larger than the archive that holds it.
            limits.check_expansion(content.title, sum(f.size for f in files), content.file_size)
            names = [file.name for file in files]
    return {
        name: Content(
            f"{content.title}, file {shown(name)}", name, partial(opened, name), content.file_size
        )
        for name in names
    }


def check_zip(archive: zipfile.ZipFile, content: Content) -> list[str]:
    """Its files' names, once each is known to be whole and no larger than it claims."""
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    if any(entry.flag_bits & 1 for entry in files):
        raise protected(content.title)
    # zipfile unpacks bzip2 and LZMA without a bound on the memory that one read takes.
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in files):
        raise NotImplementedError("only the usual method, Deflate, is read in a ZIP archive")
    limits.check_expansion(content.title, sum(e.file_size for e in files), content.file_size)
    size = 0
    for entry in files:
        with archive.open(entry) as stream:
            size = _measure(stream, content, size)
    return [entry.filename for entry in files]


def _measure(stream: Stream, content: Content, size: int) -> int:
    """Read through beforehand, so that a bomb is refused before any of it is kept."""
    while piece := stream.read(_PIECE):
        size += len(piece)
        limits.check_expansion(content.title, size, content.file_size)
    return size


def protected(title: str) -> DataError:
    return DataError(
        f"{title} is protected by a password. Save a copy without one.",
        kind="a file that cannot be read",
    )


@contextmanager
def unpacking(title: str, form: str) -> Iterator[None]:
    faults = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
    try:
        yield
    except (*faults, _zstandard().ZstdError) as error:
        raise damaged(title, form, error) from None
    except NotImplementedError as error:
        raise DataError(
            f"{title} is packed in a way that cannot be read here ({error}). Unpack it first.",
            kind="a file of an unknown format",
        ) from None
    except OSError as error:
        if error.errno:  # The disk's fault. gzip and bzip2 report their own without a number.
            raise
        raise damaged(title, form, error) from None
