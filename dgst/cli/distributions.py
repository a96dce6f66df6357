from typing import Any

import numpy as np
import pandas as pd

from dgst.cli.console import say, say_table, warn
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.distributions.fitting import rank
from dgst.errors import InputError
from dgst.files import write_csv
from dgst.logs.customers import Customers
from dgst.logs.log import customers_of
from dgst.logs.options import Options
from dgst.logs.read import read_log, read_tables
from dgst.logs.table import concatenate
from dgst.logs.values.numbers import parse_numbers
from dgst.progress import progress_bar
from dgst.reports.ranking import ranking_page


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "distributions")
    try:
        log, bare = read_aloud(config["data"], paths)[0], False
    except InputError:
        if not paths or config["of"] != "duration" or (column := _only_column(paths, config["data"])) is None:
            raise
        log, bare = column, True
    with progress_bar("fitting", None):
        table = rank(log, config["of"], config["seed"])
    write_csv(folder / "metrics.csv", table.drop(columns=["scipy", "step", "parameters"]))
    page = ranking_page(table, log, config["of"])
    if bare:
        page.sections.pop()  # on how the log was read, whose arrivals are made up
    path = page.write(folder)
    say_table([row[:-1] for row in (page.sections[0].header, *page.sections[0].rows)])
    say("", *page.verdict, "", f"Report: {path.resolve()}")


def _only_column(paths: list[str], data: dict[str, Any]) -> Customers | None:
    """A file of measured times alone, as a log."""
    table = concatenate(read_tables(paths, Options(sheet=data.get("sheet"), encoding=data.get("encoding"))))
    if len(table.columns) != 1 or table.failed or data.get("where"):
        return None
    warn(f"The only column, {table.columns[0]!r}, is taken to hold durations.", "note")
    frame = pd.DataFrame({"arrival": np.arange(len(table)), "duration": table.frame[table.columns[0]].to_numpy()})
    is_text = np.isnan(parse_numbers(frame["duration"], data["decimal"], table.semicolons)).all()
    log = customers_of(
        read_log(
            frame,
            arrival="arrival",
            duration="duration",
            unit=data["unit"] or ("s" if is_text else None),
            decimal=data["decimal"],
        )
    )
    log.reading.source = table.source
    return log.take(~log.is_open)
