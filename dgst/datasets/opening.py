"""Opens the log that the ``data`` config and the paths on the command line name."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.logs.formats.simulated import Own
from dgst.logs.options import LISTS, SHAPES, Options
from dgst.logs.read import read
from dgst.logs.table import Table


def names_a_log(data: dict[str, Any], paths: Sequence[str]) -> bool:
    return bool(paths or data.get("source") or "system" in data or "dataset" in data)


def open_log(
    data: dict[str, Any],
    paths: Sequence[str],
    inherited: dict[str, Any] | None = None,
    new_customers: bool = False,
    own: Own | None = None,
) -> tuple[Customers, Table | None]:
    """Return the log that ``data`` or ``paths`` names, and the table it came from unless it is synthetic.

    Args:
        inherited: The options that a model's training log was read with. ``data`` overrides them.
    """
    named = data.get("system") or data.get("dataset")
    if named and (paths or data.get("source")):
        raise InputError(f"Give either a log or data={named}, not both.")
    if "system" in data:
        from dgst.datasets.synthetic import generate

        return generate(data), None
    given = {option.name: data[option.name] for option in fields(Options) if data.get(option.name) is not None}
    source: Any = list(paths) or data.get("source")
    if "dataset" in data:
        from dgst.datasets.download import flights_file, taxi_file

        if data["dataset"] == "nyc-taxi":
            source = taxi_file(data["month"], data["fleet"], data["url"], data["cache"])
        else:
            source = flights_file()
            if data["month"] is not None:
                month = f"month == {data['month']!r}"
                given["where"] = f"{month} and ({given['where']})" if "where" in given else month
    if not source:
        raise InputError("No log was given. Add its path, or choose one such as data=flights or data=h-ps.")
    return read(source, Options(**_merge(inherited or {}, given)), new_customers, own)


def _merge(inherited: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Merge options: a given one replaces the inherited one and its alternatives, as `duration` does `departure`."""
    replaced: set[str] = set()
    for alternatives in (("departure", "duration"), ("start", "wait"), SHAPES, LISTS, ("station", "stations")):
        if any(key in given for key in alternatives):
            replaced.update(alternatives)
    return {key: value for key, value in inherited.items() if key not in replaced} | given
