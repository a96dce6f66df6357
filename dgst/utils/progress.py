"""Show progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(name: str, total: float | None, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes rich's ``advance``, ``completed`` or ``total``, and a ``note`` to show."""
    columns = (
        TextColumn("{task.description:<14}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    console = Console(stderr=True, quiet=not shown)
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False) as progress:
        task = progress.add_task(name, total=total, note="")

        def update(**fields: Any) -> None:
            progress.update(task, **fields)

        yield update
        update(total=1, completed=1)
