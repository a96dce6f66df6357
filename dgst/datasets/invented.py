"""Simulates the invented log of an emergency department."""

import numpy as np
import pandas as pd

from dgst.errors import whole_number
from dgst.queues import Network, Shifts, Station

_STEPS = ("triage", "doctor", "scan", "review")
_URGENCIES = {"high": 0.2, "medium": 0.45, "low": 0.35}
_SCANNED = (0.65, 0.4, 0.15)  # the share, by urgency
_DOCTOR_MINUTES = (30, 22, 15)  # the mean, by urgency
_PER_HOUR = 5.0  # arrivals, on average
_SWING = 0.5  # the relative amplitude of their daily cycle


def emergency_department(days: int = 42, seed: int = 0, *, doctors: int = 3, scanners: int = 1) -> pd.DataFrame:
    """Simulate an emergency department, and return its log with a row for each visit.

    The columns are ``patient``, ``step``, ``urgency``, ``queued``, ``in`` and ``out``.

    Patients see one of two triage nurses and then a doctor. Some are scanned, and see a doctor again once the result
    is there. The most urgent go first, and a hard case is slow at every step.

    Args:
        doctors: On duty at all times. One more works from 10:00 to 22:00.
    """
    days = whole_number("days", days, 1)
    rng = np.random.default_rng(whole_number("seed", seed))
    hours = np.arange(24 * days)
    hour = hours.repeat(rng.poisson(_PER_HOUR * (1 + _SWING * np.sin((hours - 9) * np.pi / 12))))
    arrival = np.sort(3600 * (hour + rng.random(len(hour)))).round()
    urgency = rng.choice(3, len(arrival), p=list(_URGENCIES.values()))
    is_scanned = rng.random(len(arrival)) < np.take(_SCANNED, urgency)
    routes = np.where((np.arange(4) < 2) | is_scanned[:, None], np.arange(4), -1)
    mean_minutes = np.column_stack(np.broadcast_arrays(6, np.take(_DOCTOR_MINUTES, urgency), 19, 9))
    step_noise = rng.gamma(5, 1 / 5, routes.shape)
    difficulty = rng.lognormal(0, 0.2, (len(arrival), 1))
    work = (60 * mean_minutes * step_noise * difficulty).round()
    delays = (60 * np.array([0, 2, 4, 25]) * rng.gamma(4, 1 / 4, routes.shape)).round()

    shift_changes = 3600 * (24 * np.arange(days + 2)[:, None] + [10, 22]).ravel()
    doctors = whole_number("doctors", doctors, 1)
    roster = Shifts([0, *shift_changes], [doctors, *[doctors + 1, doctors] * (days + 2)])
    pools = [Station("fifo", 2), Station("priority", roster), Station("priority", scanners), Station()]
    run = Network(pools, shares={3: 1})(arrival, work, routes, priorities=urgency, delays=delays)

    visits = run.records().sort_values("arrival", kind="stable", ignore_index=True)
    stamps = {"queued": "arrival", "in": "start", "out": "departure"}
    return pd.DataFrame(
        {
            "patient": visits["customer"] + 1,
            "step": np.take(_STEPS, visits["station"]),
            "urgency": np.take(list(_URGENCIES), urgency[visits["customer"]]),
            **{name: pd.Timestamp("2025-03-03") + pd.to_timedelta(visits[key], "s") for name, key in stamps.items()},
        }
    )
