"""Import large modules quickly, in the processes that are dgst's own."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def imported(name: str) -> ModuleType:
    """Import a module, and keep the garbage collector away for good from all that exists by then.

    Torch and scipy make very many objects that last, and scanning them takes a third of a short command's time.
    """
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
