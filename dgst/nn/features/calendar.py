"""Encode the time of day and week as network inputs. ``wall`` is seconds since 1970 on the local wall clock."""

import numpy as np

from dgst.logs.clock import DAY, HOUR

HARMONICS = 3
CALENDAR = 2 * HARMONICS + 7  # the number of inputs
HOURS_PER_WEEK = 168
SINCE_MONDAY = 3 * DAY  # 1970 began on a Thursday
_SHORTEST_WEEKLY_SPAN = 9 * DAY  # with less, a weekday could not be told from the date


def cycles(tick: float, span: float) -> tuple[bool, bool]:
    """Whether training, over its ``span``, saw the day and the week repeat. If not, their inputs stay at zero."""
    return tick < DAY < span, span > _SHORTEST_WEEKLY_SPAN


def calendar(wall: np.ndarray, tick: float, span: float) -> np.ndarray:
    """Return the sines and cosines of three harmonics of the time of day, then the weekday from Monday: (n, 13)."""
    out = np.zeros((len(wall), CALENDAR), np.float32)
    daily, weekly = cycles(tick, span)
    if daily:
        phase = (2 * np.pi * (wall / DAY - np.floor(wall / DAY))).astype(np.float32)
        angle = phase[:, None] * np.arange(1, HARMONICS + 1, dtype=np.float32)
        out[:, :HARMONICS] = np.sin(angle)
        out[:, HARMONICS : 2 * HARMONICS] = np.cos(angle)
    if weekly:
        out[np.arange(len(wall)), 2 * HARMONICS + hour_of_week(wall) // 24] = 1
    return out


def hour_of_week(wall: np.ndarray) -> np.ndarray:
    """Return the hour of the week, counted from 0 at the midnight before Monday."""
    return np.floor((wall + SINCE_MONDAY) / HOUR).astype(int) % HOURS_PER_WEEK
