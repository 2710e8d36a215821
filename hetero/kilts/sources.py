"""Files on disk and files inside Kilts' archives, behind one interface."""

import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, NamedTuple

import indexed_gzip

from hetero.errors import DataError
from hetero.progress import task

ARCHIVE_NAME = re.compile(r"[^.].*\.(tgz|tar\.gz|tar)", re.IGNORECASE)
_SEEK_SPACING = 1 << 23  # bytes between the points from which decompression can resume; each point costs 32 kB


class Source(NamedTuple):
    path: Path  # for a member, the archive's path and then its own
    archive: "Archive | None" = None
    member: tarfile.TarInfo | None = None

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") if self.archive is None else self.archive.open(self.member) as file:
            yield file


class Archive:
    """It is passed through once, when first needed, to find its files. After that each can be read directly."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stream: IO[bytes] | None = None
        years = re.findall(r"(?<!\d)20\d\d(?!\d)", path.name)
        self.year = int(years[0]) if len(years) == 1 and "consumer_panel" in path.name.lower() else None

    @cached_property
    def _tar(self) -> tarfile.TarFile:
        with self.path.open("rb") as file:
            is_compressed = file.read(2) == b"\x1f\x8b"
        if is_compressed:
            self._stream = indexed_gzip.IndexedGzipFile(str(self.path), spacing=_SEEK_SPACING)
        else:  # as some browsers leave a download
            self._stream = self.path.open("rb")
        return tarfile.open(fileobj=self._stream, mode="r:")

    @cached_property
    def files(self) -> list[Source]:
        try:
            with task(f"looking through {self.path.name}"):
                members = self._tar.getmembers()
                # tarfile takes a missing or garbled header for the end, where an archive has zeros.
                assert self._stream is not None
                self._stream.seek(self._tar.offset)
                if not (rest := self._stream.read(1 << 20)) or any(rest):
                    raise EOFError("it has no proper end")
        except (tarfile.TarError, OSError, EOFError) as error:
            reason = str(error).splitlines()[0][:100] if str(error) else type(error).__name__
            raise DataError(f"{self.path} is damaged or cut short ({reason}). Download it again.") from None
        return [Source(self.path / member.name.lstrip("/"), self, member) for member in members if member.isfile()]

    def open(self, member: tarfile.TarInfo | None) -> IO[bytes]:
        assert member is not None
        file = self._tar.extractfile(member)
        assert file is not None
        return file

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
