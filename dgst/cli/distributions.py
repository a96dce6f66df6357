"""``dgst distributions``, which ranks the classical distributions by their fit to the times of a log."""

from typing import Any

import numpy as np
import pandas as pd

from dgst.cli.console import say, say_table, warn
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.distributions.fitting import rank
from dgst.errors import InputError
from dgst.evaluation.reports.distributions import ranking_page
from dgst.logs.customers import Customers
from dgst.logs.log import customers_of
from dgst.logs.options import Options
from dgst.logs.read import Loaded, read_log, read_tables
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers
from dgst.utils.files import write_csv
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "distributions")
    log, has_arrivals = _read(paths, config["data"], config["of"])
    with progress_bar("fitting", None):
        table = rank(log, config["of"], config["seed"])
    write_csv(folder / "metrics.csv", table.drop(columns=["scipy", "step", "parameters"]))
    page = ranking_page(table, log, config["of"])
    if not has_arrivals:
        page.sections.pop()  # on how the log was read, whose arrivals are made up
    path = page.write(folder)
    say_table([row[:-1] for row in page.sections[0].table])
    say("", *page.verdict, "", f"Report: {path.resolve()}")


def _read(paths: list[str], data: dict[str, Any], of: str) -> tuple[Customers, bool]:
    """Return the log, and whether its arrivals are real. A file may hold nothing but one column of durations."""
    if not paths or of != "duration":
        return read_aloud(data, paths)[0], True
    options = Options(format=data.get("format"), sheet=data.get("sheet"), encoding=data.get("encoding"))
    loaded = Loaded(read_tables(paths, options))
    table = concatenate(loaded.tables)
    may_be_durations = len(table.columns) == 1 and not table.failed and not data.get("where")
    try:
        log = read_aloud(data | {"source": loaded}, [])[0]
        if log.has_durations or log.clock.dated or not may_be_durations:
            return log, True
    except InputError:
        if not may_be_durations:
            raise
    return _log_of_durations(table, data), False


def _log_of_durations(table: Table, data: dict[str, Any]) -> Customers:
    """Return a table's only column as the durations of a log, with made-up arrivals."""
    name = table.columns[0]
    warn(f"The only column, {name!r}, is taken to hold durations.", "note")
    frame = pd.DataFrame({"arrival": np.arange(len(table)), "duration": table.frame[name].to_numpy()})
    is_text = np.isnan(parse_numbers(frame["duration"], data["decimal"], table.semicolons)).all()
    unit = data["unit"] or ("s" if is_text else None)
    log = customers_of(read_log(frame, arrival="arrival", duration="duration", unit=unit, decimal=data["decimal"]))
    log.reading.source = table.source
    return log.take(~log.is_open)
