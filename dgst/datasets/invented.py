"""The invented log of an emergency department."""

import numpy as np
import pandas as pd

from dgst.errors import whole_number
from dgst.queues import Network, Shifts, Station

_STEPS = ("triage", "doctor", "scan", "review")
_URGENCIES = {"high": 0.2, "medium": 0.45, "low": 0.35}
_SCANNED, _DOCTOR_MINUTES = (0.65, 0.4, 0.15), (30, 22, 15)  # by urgency
_PER_HOUR, _SWING = 5.0, 0.5


def emergency_department(days: int = 42, seed: int = 0, *, doctors: int = 3, scanners: int = 1) -> pd.DataFrame:
    """Simulate an emergency department, and return its log with a row for each visit.

    The columns are ``patient``, ``step``, ``urgency``, ``queued``, ``in`` and ``out``.

    Patients see one of two triage nurses and then a doctor. Some are scanned, and see a doctor again once the result
    is there. The most urgent go first, and a hard case is slow at every step.

    Args:
        doctors: On duty at all times. One more works from 10:00 to 22:00.
    """
    days, rng = whole_number("days", days, 1), np.random.default_rng(whole_number("seed", seed))
    hours = np.arange(24 * days)
    hour = hours.repeat(rng.poisson(_PER_HOUR * (1 + _SWING * np.sin((hours - 9) * np.pi / 12))))
    came = np.sort(3600 * (hour + rng.random(len(hour)))).round()
    urgency = rng.choice(3, len(came), p=list(_URGENCIES.values()))
    is_scanned = rng.random(len(came)) < np.take(_SCANNED, urgency)
    routes = np.where((np.arange(4) < 2) | is_scanned[:, None], np.arange(4), -1)
    means = np.column_stack(np.broadcast_arrays(6, np.take(_DOCTOR_MINUTES, urgency), 19, 9))
    work = (60 * means * rng.gamma(5, 1 / 5, routes.shape) * rng.lognormal(0, 0.2, (len(came), 1))).round()
    delays = (60 * np.array([0, 2, 4, 25]) * rng.gamma(4, 1 / 4, routes.shape)).round()

    changes = 3600 * (24 * np.arange(days + 2)[:, None] + [10, 22]).ravel()
    doctors = whole_number("doctors", doctors, 1)
    roster = Shifts([0, *changes], [doctors, *[doctors + 1, doctors] * (days + 2)])
    pools = [Station("fifo", 2), Station("priority", roster), Station("priority", scanners), Station()]
    run = Network(pools, shares={3: 1})(came, work, routes, priorities=urgency, delays=delays)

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
