"""Write files such that either the whole result is left, or nothing."""

import errno
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a scratch path to write a file or folder at, then move it onto ``target``."""
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        for file in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        if target.is_dir():
            _swap_folder(scratch, target)
        else:
            scratch.replace(target)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):  # name the file that the user knows
            raise OSError(error.errno, os.strerror(error.errno), str(target)) from error
        raise
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink(missing_ok=True)


def previous(folder: Path) -> Path:
    """Return the path where a folder waits while it is replaced. After a kill at that moment, it is still there."""
    return folder.with_name(f".{folder.name}.previous")


def _swap_folder(new: Path, target: Path) -> None:
    # A rename cannot replace a folder that has files in it.
    old = previous(target)
    shutil.rmtree(old, ignore_errors=True)
    target.rename(old)
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
    shutil.rmtree(old)


def write_text(path: Path, text: str) -> None:
    with staged(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(plain(content), indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, frame: Any, float_format: str = "%.10g", **marks: str) -> None:
    """Write a DataFrame such that a spreadsheet shows its text as text, and never runs it as a formula."""
    frame = frame.rename(columns=_defused)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(place, frame.iloc[:, place].astype(object).map(_defused))
    with staged(path) as scratch:
        frame.to_csv(scratch, index=False, float_format=float_format, compression=None, lineterminator="\r\n", **marks)


@contextmanager
def parquet_in_parts(path: Path) -> Iterator[Callable[[Any], None]]:
    """Yield a function that adds the rows of a DataFrame. It must be called, and always with the same columns."""
    import pyarrow
    from pyarrow import parquet

    writer = None

    def write(frame: Any) -> None:
        nonlocal writer
        table = pyarrow.Table.from_pandas(frame, preserve_index=False)
        if writer is None:
            # Lists of tags have no type yet if the first rows have none.
            unknown = (pyarrow.null(), pyarrow.list_(pyarrow.null()))
            tags = pyarrow.list_(pyarrow.string())
            fields = [field.with_type(tags) if field.type in unknown else field for field in table.schema]
            schema = pyarrow.schema(fields, table.schema.metadata)
            writer = closing.enter_context(parquet.ParquetWriter(scratch, schema))
        writer.write_table(table.cast(writer.schema))

    with staged(path) as scratch, ExitStack() as closing:
        yield write


def _defused(cell: Any) -> Any:
    risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-[\d.]+", cell)
    return f"'{cell}" if risky else cell


def plain(value: Any) -> Any:
    """Convert ``value`` to the types that strict JSON has. A number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
