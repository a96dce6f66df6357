"""A report: one HTML file that needs no other, and opens with its verdict."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from dgst.evaluation.reports.plotting import Picture
from dgst.logs.customers import Customers
from dgst.logs.summary import facts, removals
from dgst.utils.files import staged, write_text
from dgst.version import VERSION


@dataclass
class Section:
    """A titled part of a report, with any of a text, a table and pictures."""

    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    pictures: Sequence[Picture] = ()

    @property
    def table(self) -> list[Sequence[str]]:
        return [self.header, *self.rows]


class Check(NamedTuple):
    """A row of the table that a report opens with. ``is_fine`` is None for a plain fact."""

    what: str
    is_fine: bool | None
    figure: str
    advice: str = ""

    @property
    def cells(self) -> list[str]:
        state = {True: "fine", False: "NOT FINE", None: ""}[self.is_fine]
        return [self.what, state, self.figure, self.advice if self.is_fine is False else ""]


@dataclass
class Page:
    """A whole report, which sorts its failed checks to the top when it is made.

    Args:
        verdict: Sentences that stand below the ``checks``.
        opening: So many sections come before both.
    """

    title: str
    verdict: list[str]
    sections: list[Section]
    checks: list[Check] = field(default_factory=list)
    opening: int = 0

    def __post_init__(self) -> None:
        checks = (row._replace(is_fine=None if row.is_fine is None else bool(row.is_fine)) for row in self.checks)
        self.checks = sorted(checks, key=lambda check: check.is_fine is not False)  # bad news comes first

    def write(self, folder: Path) -> Path:
        """Write each picture as a PNG, and then ``report.html``."""
        for picture in (picture for section in self.sections for picture in section.pictures):
            with staged(folder / f"{picture.name}.png") as scratch:
                scratch.write_bytes(picture.png)
        source = resources.files("dgst.evaluation.reports").joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        html = template.render(page=self, version=VERSION, encode=lambda png: base64.b64encode(png).decode())
        write_text(folder / "report.html", html)
        return folder / "report.html"


def log_section(log: Customers) -> Section:
    notes = [("note", note) for note in log.reading.notes]
    return Section("How the log was read", rows=[*facts(log), *removals(log), *notes])
