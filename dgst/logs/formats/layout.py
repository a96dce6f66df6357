"""Holds what a known format says about its table."""

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np

from dgst.logs.options import LISTS, Options
from dgst.logs.table import key


@dataclass
class FormatLayout:
    """A known format's account of its table: the options that read it, and the rows that cannot be used.

    Args:
        defaults: The format's own options. Its covariates are only those known at arrival.
        unusable: For each reason, a mask of customers who have no duration and are not open either.
        complete: Whether every customer has left, so that a missing departure is a fault.
        until: The end of observation, if the table shows it to be later than its last departure.
        services: Other columns that measure the service alone, so that the wait holds if one is the `duration`.
    """

    name: str = "table"
    defaults: Options = field(default_factory=Options)
    unusable: dict[str, np.ndarray] = field(default_factory=dict)
    complete: bool = False
    until: float = math.nan
    services: list[str] = field(default_factory=list)

    def complete_options(self, given: Options) -> Options:
        """Return ``given`` with the format's defaults wherever they do not contradict it."""
        defaults = {option.name: getattr(self.defaults, option.name) for option in fields(Options)}

        def differs(role: str) -> bool:
            return bool(getattr(given, role)) and key(getattr(given, role)) != key(defaults[role] or "")

        dropped: list[str] = []
        is_service = key(given.duration or "") in map(key, self.services)
        if differs("departure") or (differs("duration") and not is_service):
            dropped += ["departure", "duration", "wait", "start"]
        if given.start or given.wait:
            dropped += ["start", "wait"]
        if given.arrival and key(given.arrival) == key(defaults["start"] or ""):
            dropped += ["start"]
        if any(getattr(given, name) is not None for name in LISTS):
            dropped += [*LISTS, "priority"]
            if key(defaults["size"] or "") not in map(key, given.covariate_names):
                dropped.append("size")
        unset = [name for name in defaults if getattr(given, name) is None and name not in dropped]
        options = replace(given, **{name: defaults[name] for name in unset})
        # A zone is a category, and tags are tags, also when the user lists them as covariates.
        for name in ("categorical", "tags"):
            usual = {key(column) for column in defaults[name] or []}
            if also := [column for column in given.covariates or [] if key(column) in usual]:
                setattr(options, name, [*(getattr(options, name) or []), *also])
        return options
