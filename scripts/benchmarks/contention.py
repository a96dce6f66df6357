"""Is contention invented? Forty seeded logs with none, in eight shapes. Usage: contention.py [SHAPE ...]"""

import sys

import numpy as np
import pandas as pd
from measure import show
from scipy import signal

import dgst
from dgst.logs.log import customers_of
from dgst.model.system.learning import learn_system

HOUR, DAY, SEEDS = 3600.0, 86400.0, 5


def daily(rng: np.random.Generator, count: int, gap: float) -> np.ndarray:
    """Arrivals with a rush in the afternoon."""
    times = rng.exponential(gap / 2, 2 * count).cumsum()
    return times[rng.random(len(times)) < 0.5 - 0.45 * np.cos(2 * np.pi * times / DAY)]


def ward(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Patients go home by day, and never on a Sunday."""
    came = rng.exponential(2 * HOUR, 4000).cumsum()
    day = came // DAY + 1 + rng.poisson(rng.gamma(2, 1.5, len(came)))
    return came, (day + (day % 7 == 6)) * DAY + rng.uniform(10, 17, len(came)) * HOUR - came


def garage(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Most cars stay until the next morning."""
    came = daily(rng, 5000, 1200)
    overnight = (came // DAY + 1) * DAY + rng.normal(7.5, 0.7, len(came)) * HOUR - came
    return came, np.where(rng.random(len(came)) < 0.6, overnight, rng.gamma(2, HOUR, len(came)))


def rush_hour(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    came = daily(rng, 12_000, 100)
    return came, rng.lognormal(6.4 - 0.3 * np.cos(2 * np.pi * came / DAY), 0.6)


def batches(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Jobs are sent in batches of like ones, and large batches have long jobs."""
    sizes = rng.geometric(0.25, 2500)
    came = rng.exponential(HOUR, len(sizes)).cumsum().repeat(sizes) + rng.exponential(20, sizes.sum())
    return came, (rng.lognormal(6, 1.3, len(sizes)) * sizes**0.5).repeat(sizes) * rng.lognormal(0, 0.3, len(came))


def weather(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """On a fine day more come, and they stay longer."""
    fine = signal.lfilter([0.6], [1, -0.8], rng.standard_normal(60))
    day = np.arange(60).repeat(rng.poisson(150 * np.exp(0.5 * fine)))
    return (day + rng.beta(5, 4, len(day))) * DAY, rng.lognormal(7.5 + 0.25 * fine[day], 0.6)


def fixed_length(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    came = daily(rng, 6000, 200)
    return came, rng.normal(1800, 90, len(came))


def heavy_tail(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    came = rng.exponential(60, 8000).cumsum()
    return came, 120 * (0.05 + rng.pareto(1.6, len(came)))


def drift(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A level of durations that wanders, with steady arrivals."""
    came = rng.exponential(120, 8000).cumsum()
    level = signal.lfilter([0.06], [1, -0.99], rng.standard_normal(len(came)))
    return came, rng.gamma(3, 300 * np.exp(level))


def log_of(came: np.ndarray, stays: np.ndarray) -> dgst.Log:
    arrival = pd.Timestamp("2024-01-01") + pd.to_timedelta(came.round(), "s")
    return dgst.read_log(pd.DataFrame({"arrival": arrival, "duration": stays.round().clip(min=1)}), unit="s")


invented = 0
for shape in (ward, garage, rush_hour, batches, weather, fixed_length, heavy_tail, drift):
    if shape.__name__ in sys.argv[1:] or not sys.argv[1:]:
        logs = [log_of(*shape(np.random.default_rng(seed))) for seed in range(SEEDS)]
        systems = [learn_system(customers_of(log), "auto", False, 0) for log in logs]
        print(f"{shape.__name__}: {', '.join(system.headline() for system in systems)}", flush=True)
        invented += sum(system.mechanism is not None for system in systems)
show("logs that were given a mechanism", invented, most=1)
