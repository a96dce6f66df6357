"""The console's output: results go to standard output, and everything else to standard error."""

import re
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgst.evaluation.reports.page import Page


_WIDTH = 80  # of a figure in the opening table


def _printable(text: str) -> str:
    """Replace control characters, since text from a log must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(*lines: str) -> None:
    print(_printable("\n".join(lines)), flush=True)


def warn(text: str, level: str = "warning") -> None:
    print(_printable(f"dgst: {level}: {text}"), file=sys.stderr, flush=True)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    say(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


def say_page(page: "Page") -> None:
    """Print the checks and the verdict that a report opens with. Advice stands below the figure that it is about."""
    rows = []
    for what, state, figure, advice in (check.cells for check in page.checks):
        first, *others = textwrap.wrap(figure, _WIDTH) + textwrap.wrap(advice and f"To do: {advice}.", _WIDTH)
        rows += [[what, state, first], *(["", "", line] for line in others)]
    if rows:
        say_table(rows)
        say("")
    if page.verdict:
        say(*page.verdict, "")
