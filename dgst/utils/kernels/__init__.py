"""Sequential loops, compiled by numba. They take arrays and know nothing of torch."""

import sys
import threading
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

_mode = threading.local()
_compiling = threading.RLock()


class kernel:
    """A decorator that compiles a function on first use, and caches it between processes wherever it can write."""

    options: ClassVar[dict[str, Any]] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def compiled(self) -> Any:
        with _compiling:
            import numba

            # Numba's cache watches only the function's own file, and finds an entry by this name.
            self.function.__qualname__ = f"{self.function.__name__}_{self.fingerprint:08x}"
            try:
                return numba.njit(**self.options)(self.function)
            except RuntimeError:
                return numba.njit(**self.options | {"cache": False})(self.function)

    @cached_property
    def fingerprint(self) -> int:
        """A hash of the function's code, and of every constant and kernel that it uses, in whichever file."""
        code = self.function.__code__
        parts: list[Any] = [code.co_code, code.co_names, [item for item in code.co_consts if _is_constant(item)]]
        parts.append(self.function.__annotations__)  # numba cannot read an entry that names a class since renamed
        for name in code.co_names:
            value = self.function.__globals__.get(name)
            if isinstance(value, kernel) and value is not self:
                parts.append(value.fingerprint)
            elif _is_constant(value):
                parts.append(value)
        return zlib.crc32(repr(parts).encode())

    @property
    def _numba_type_(self) -> Any:
        """The compiled function's type in numba, which lets one kernel call another."""
        return self.compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return (self.function if getattr(_mode, "interpreted", False) else self.compiled)(*arguments)

    def briefly(self, *arguments: Any) -> Any:
        """Run the kernel in Python if numba is not loaded yet. Its start, most of a second, outlasts a short job."""
        _mode.interpreted = "numba" not in sys.modules
        try:
            return self(*arguments)
        finally:
            _mode.interpreted = False


class tight_kernel(kernel):
    """A kernel that makes no array, so that numba need not count references. It may fuse products with sums."""

    options = kernel.options | {"_nrt": False, "fastmath": {"contract"}}


class inlined(tight_kernel):
    """A part of tight kernels, in which a call of it costs nothing. Called from Python, it is not compiled."""

    options = tight_kernel.options | {"cache": False, "forceinline": True, "no_cpython_wrapper": True}

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _is_constant(value: Any) -> bool:
    return isinstance(value, int | float | tuple) or hasattr(value, "dtype")
