"""Checks that a log has enough in it to learn from."""

from dgst.errors import InputError
from dgst.logs.customers import CASE, Customers

MIN_FINISHED = 50


def check_trainable(log: Customers) -> None:
    log.require_arrivals("Training")
    finished = int((~log.is_listed_open).sum())
    if not log.has_durations:
        if len(log) < MIN_FINISHED:
            raise InputError(
                f"Too few rows to train on: {len(log):,} arrivals. Training needs at least {MIN_FINISHED}."
            )
    elif finished < MIN_FINISHED:
        raise InputError(
            f"Too few rows to train on: of {len(log):,} customers, {finished:,} have finished and "
            f"{len(log) - finished:,} are still open. Training needs at least {MIN_FINISHED} finished ones."
        )
    if not (log.gap > 0).any():
        raise InputError("No customer arrives after another of the same group. Check `arrival` and `group`.")


def check_network(log: Customers) -> None:
    check_trainable(log)
    if (cases := log.rows[CASE].nunique()) < MIN_FINISHED:
        raise InputError(
            f"Too few cases to train on: {cases:,}. A network needs at least {MIN_FINISHED}. Check `case`."
        )


def split_for_training(log: Customers, fraction: float) -> tuple[Customers, Customers]:
    check_trainable(log)
    first, last = log.split(fraction)
    (check_network if log.is_network else check_trainable)(first)
    return first, last
