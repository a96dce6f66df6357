"""Sequential loops, compiled by numba. They take arrays and know nothing of torch."""

import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

_mode = threading.local()


class kernel:
    """Compiles a function on first use, and keeps the result between processes wherever there is room to write it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def compiled(self) -> Any:
        import numba

        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy")(self.function)
        except RuntimeError:
            return numba.njit(nogil=True, error_model="numpy")(self.function)

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return self.compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return (self.function if getattr(_mode, "interpreted", False) else self.compiled)(*arguments)

    def briefly(self, *arguments: Any) -> Any:
        """For a job that Python finishes sooner than numba starts up, which takes most of a second."""
        _mode.interpreted = "numba" not in sys.modules
        try:
            return self(*arguments)
        finally:
            _mode.interpreted = False
