"""A quick start for the processes that are dgst's own."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def imported(name: str) -> ModuleType:
    """That module, with the garbage collector kept away for good from all that exists once it is imported.

    Torch and scipy make very many objects that last, and walking them takes a third of a short command's time.
    """
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
