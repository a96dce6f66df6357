"""Import public names on first use, so that nobody pays for torch or Lightning without needing it."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """Return a module's ``__getattr__``. ``homes`` gives each name's module; a subpackage is its own home.

    A home is relative to ``package``, as in an import statement.
    """

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(homes[name] if homes[name].startswith(".") else f".{homes[name]}", package)
        return module if homes[name] == name else getattr(module, name)

    return find
