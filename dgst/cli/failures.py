"""The messages for failures of the machine, such as a full disk. This file imports nothing heavy."""

import errno
import os
import sys

from dgst.errors import InputError

CLOSED_PIPE = 141  # the status that a shell gives a command whose reader has left
_FULL = {errno.ENOSPC: "The disk is full", errno.EDQUOT: "The disk quota is used up"}
_TORCH_OUT_OF_MEMORY = ("can't allocate memory", "out of memory", "not enough memory", "bad_alloc")


def describe(error: BaseException, words: list[str]) -> str | None:
    """Return a sentence for ``error`` in the command of these ``words``, or None if it is a bug."""
    if _is_out_of_memory(error) or (isinstance(error, InputError) and _is_out_of_memory(error.__cause__)):
        paths = [word for word in words if "=" not in word and not word.startswith("-")]
        place = f" while working on {', '.join(paths)}" if paths else ""
        return (
            f"Out of memory{place}. Use a shorter log, fewer `paths` or `draws`, a smaller `model.batch_size`, or a "
            "larger machine."
        )
    if isinstance(error, OSError) and error.errno in _FULL:
        outs = [word.removeprefix("out=") for word in words if word.startswith("out=")]
        path = error.filename or next(iter(outs), "the output")
        return f"{_FULL[error.errno]}, so {path} could not be written. Free some space, or choose another `out`."
    return str(error) if isinstance(error, InputError | OSError) else None


def _is_out_of_memory(error: BaseException | None) -> bool:
    if isinstance(error, RuntimeError):
        return any(sign in str(error) for sign in _TORCH_OUT_OF_MEMORY)
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM)


def close_quietly() -> None:
    """Discard standard output. Python flushes it once more as it exits, and would complain of the closed pipe."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
