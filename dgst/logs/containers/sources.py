"""Opens paths and globs as streams of bytes, unpacked within the limits."""

import bz2
import glob
import gzip
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from dgst.errors import InputError
from dgst.logs import limits

_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, pa.ArrowException)
_PIECE = 2**20


def expand(source: Any) -> list[Path]:
    """Return the files that a path, a folder, a glob or a list of them stands for, each once."""
    files: dict[Path, Path] = {}
    for given in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise InputError(
                "A log is a path, a glob, a list of paths, a DataFrame, an Arrow table or a dict of columns; "
                f"found {given!r:.80}."
            )
        if "://" in str(given):
            raise InputError(f"{given} is an address, not a file. Download it first.")
        path = Path(os.path.expanduser(given))
        if os.path.isdir(path):
            paths = [file for file in sorted(path.iterdir()) if file.is_file() and _is_data(file.name)]
        elif os.path.exists(path):
            paths = [path]
        else:
            paths = [Path(name) for name in sorted(glob.glob(str(path), recursive=True)) if os.path.isfile(name)]
        if not paths:
            hint = f" For those in its subfolders, give the glob '{path / '**' / '*'}'." if os.path.isdir(path) else ""
            raise InputError(f"No file found at {given}.{hint}")
        files.update({file.resolve(): file for file in paths})
    if not 0 < len(files) <= limits.MAX_FILES:
        raise InputError(f"A log is read from 1 to {limits.MAX_FILES:,} files; found {len(files):,}.")
    return list(files.values())


def _is_data(name: str) -> bool:
    parts = name.lower().split("/")
    return "__macosx" not in parts and not parts[-1].startswith((".", "_", "~$", "readme", "license"))


class _Budget:
    """A count of the bytes that one file unpacks to, which refuses too many."""

    def __init__(self, name: str, packed: int) -> None:
        self.name = name
        self.allowed = max(limits.MAX_RATIO * packed, limits.RATIO_FROM)
        self.spent = 0

    def spend(self, count: int) -> None:
        self.spent += count
        if self.spent > self.allowed:
            raise InputError(
                f"{self.name} unpacks to more than {limits.MAX_RATIO} times its size, which is past the limit. "
                "If it really is a log, unpack it yourself."
            )


class _Counted(io.RawIOBase):
    def __init__(self, stream: Any, budget: _Budget) -> None:
        self.stream = stream
        self.budget = budget

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self.stream.read(len(buffer))
        except _DAMAGE as error:
            raise InputError(f"{self.budget.name} is damaged or cut short: {error}") from error
        self.budget.spend(len(data))
        buffer[: len(data)] = data
        return len(data)


def streams(path: Path) -> Iterator[tuple[str, io.BufferedReader]]:
    """Yield the name and content of a file, or of each file in an archive."""
    try:
        with path.open("rb", buffering=_PIECE) as stream:
            yield from _unpack(path.name, stream, _Budget(path.name, path.stat().st_size), 0)  # type: ignore[arg-type]
    except (*_DAMAGE, NotImplementedError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def _unpack(
    name: str, stream: io.BufferedReader, budget: _Budget, depth: int
) -> Iterator[tuple[str, io.BufferedReader]]:
    head = stream.peek(512)[:512]
    if depth > limits.MAX_PACKINGS:
        raise InputError(f"{name} is packed more than {limits.MAX_PACKINGS} times over. Unpack it yourself.")
    if head.startswith((b"7z\xbc\xaf", b"Rar!")):
        raise InputError(f"{name} is a 7z or RAR archive. Extract it first.")

    def inner(member: str, content: Any) -> Iterator[tuple[str, io.BufferedReader]]:
        return _unpack(member, io.BufferedReader(_Counted(content, budget), _PIECE), budget, depth + 1)

    unpacker = next((unpacker for magic, unpacker in _UNPACKERS.items() if head.startswith(magic)), None)
    if unpacker:
        yield from inner(name, unpacker(stream))
    elif head[257:262] == b"ustar":
        with tarfile.open(fileobj=stream, mode="r|") as tar:
            for entry in tar:
                if entry.isfile() and _is_data(entry.name):
                    yield from inner(f"{name}/{entry.name}", tar.extractfile(entry))
    elif head.startswith(b"PK\x03\x04"):
        whole: Any = stream if stream.seekable() else io.BufferedReader(io.BytesIO(read_all(name, stream)))
        with zipfile.ZipFile(whole) as archive:
            members = [info for info in archive.infolist() if not info.is_dir()]
            if len(members) > limits.MAX_FILES:
                raise InputError(f"{name} holds more than {limits.MAX_FILES:,} files, which is past the limit.")
            if any(info.flag_bits & 1 for info in members):
                raise InputError(f"{name} is protected by a password. Extract it first.")
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                budget.spend(sum(info.file_size for info in members))
                whole.seek(0)
                yield name, whole
                return
            for member in members:
                if _is_data(member.filename):
                    yield from inner(f"{name}/{member.filename}", archive.open(member))
    else:
        yield name, stream


def read_all(name: str, stream: IO[bytes]) -> bytes:
    too_large = InputError(f"{name} is larger than the limit of {limits.MAX_BYTES // 2**30} GiB. Split it into files.")
    if stream.seekable():
        if stream.seek(0, os.SEEK_END) > limits.MAX_BYTES:
            raise too_large
        stream.seek(0)
        return stream.read()
    whole = io.BytesIO()
    while piece := stream.read(16 * _PIECE):
        if whole.write(piece) and whole.tell() > limits.MAX_BYTES:
            raise too_large
    return whole.getvalue()
