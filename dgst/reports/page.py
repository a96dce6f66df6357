"""A report: one HTML file that needs no other, and opens with its verdict."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2

from dgst.logs.customers import Customers
from dgst.logs.summary import facts, removals
from dgst.reports.drawing import Picture
from dgst.utils.files import staged, write_text
from dgst.version import VERSION


@dataclass
class Section:
    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    pictures: Sequence[Picture] = ()


@dataclass
class Page:
    title: str
    verdict: list[str]
    sections: list[Section]

    def write(self, folder: Path) -> Path:
        """Write each picture as a PNG, and then ``report.html``."""
        for picture in (picture for section in self.sections for picture in section.pictures):
            with staged(folder / f"{picture.name}.png") as scratch:
                scratch.write_bytes(picture.png)
        source = resources.files("dgst.reports").joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        html = template.render(page=self, version=VERSION, encode=lambda png: base64.b64encode(png).decode())
        write_text(folder / "report.html", html)
        return folder / "report.html"


def log_section(log: Customers) -> Section:
    notes = [("note", note) for note in log.reading.notes]
    return Section("How the log was read", rows=[*facts(log), *removals(log), *notes])
