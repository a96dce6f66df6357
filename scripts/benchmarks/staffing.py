"""Staffing in a synthetic centre whose truth is known, for home charging, and from a raw export to shifts."""

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
from measure import DGST, command, real, show, timed

import dgst
from dgst import queues
from dgst.api import fitted_of
from dgst.queues.theory import erlang_a_servers

WEEKS, LEARNED_WEEKS = 20, 8
LEVEL, WITHIN, HALF_HOUR = 0.8, 20.0, 1800.0
MONDAY = pd.Timestamp("2024-01-01")
TALK, SPREAD, PAUSE, PATIENCE = 180.0, 0.8, 40.0, 240.0
WEEKDAYS = np.array([1.25, 1.1, 1, 1, 1.05, 0.7, 0.6])
_HOURS = np.arange(48) / 2 + 0.25
SHAPE = (
    (_HOURS > 8) * (_HOURS < 20) * (0.5 + np.exp(-((_HOURS - 10.5) ** 2) / 4) + 0.7 * np.exp(-((_HOURS - 15) ** 2) / 6))
)


def half_hourly_rates(rng: np.random.Generator) -> np.ndarray:
    """About 800 calls a day. The level wanders by 1.5% a day, and each day is 6% busier or quieter by itself."""
    days = 7 * (LEARNED_WEEKS + 1)
    level = np.exp(0.015 * rng.standard_normal(days).cumsum() + 0.06 * rng.standard_normal(days))
    return np.outer(800 * level * np.resize(WEEKDAYS, days), SHAPE / SHAPE.sum()).ravel()


def run_centre(rates: np.ndarray, servers: np.ndarray, seed: int) -> pd.DataFrame:
    """The true system. Whoever waits at closing time is served, and whoever comes to no server hangs up."""
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    arrival = np.sort((period + rng.random(len(period))) * HALF_HOUR)
    talk = rng.lognormal(np.log(TALK) - SPREAD**2 / 2, SPREAD, len(period))
    held = talk + rng.exponential(PAUSE, len(period))
    on_duty = pd.Series(servers).where(servers > 0).ffill().fillna(1).to_numpy()
    shifts = queues.Shifts(HALF_HOUR * np.arange(len(rates)), on_duty)
    run = queues.fifo(arrival, held, shifts, patience=rng.exponential(PATIENCE, len(period)))
    wait, served = run.wait.numpy(), run.served.numpy() & (servers[period] > 0)
    agent, free = np.full(len(period), None), np.zeros(servers.max())
    for call in np.flatnonzero(served):
        start = arrival[call] + wait[call]
        chosen = free[: int(on_duty[min(int(start // HALF_HOUR), len(rates) - 1)])].argmin()
        agent[call], free[chosen] = f"A{chosen}", start + held[call]
    called = MONDAY + pd.to_timedelta(arrival, "s")
    return pd.DataFrame({"called": called, "wait": wait, "talk": talk * served, "agent": agent, "gone": ~served})


def read_centre(frame: pd.DataFrame) -> dgst.Log:
    roles = {"arrival": "called", "wait": "wait", "duration": "talk", "server": "agent", "abandoned": "gone"}
    return dgst.read_log(frame, unit="s", **roles)


def erlang(calls: np.ndarray, mean: float, patience: float) -> np.ndarray:
    return np.array([erlang_a_servers(n / HALF_HOUR, mean, patience, LEVEL, WITHIN) if n else 0 for n in calls])


def week(seed: int) -> dict[str, tuple[float, float]]:
    """The hours and the true service level of each way to staff one week, after eight weeks of a centre of its own."""
    rates = half_hourly_rates(np.random.default_rng([seed, 1]))
    past, coming = rates[:-336], rates[-336:]
    roster = np.tile(erlang(np.outer(800 * WEEKDAYS, SHAPE / SHAPE.sum()).ravel(), TALK, np.inf), LEARNED_WEEKS)
    frame = run_centre(past, roster, seed)
    log = read_centre(frame)
    model = dgst.fit(log, seed=seed, progress=False)
    options = {"level": LEVEL, "within": WITHIN, "scope": "day", "start": MONDAY + pd.Timedelta(weeks=LEARNED_WEEKS)}
    period = (frame["called"] - MONDAY) // pd.Timedelta("30min")
    average = np.bincount(period, minlength=len(past)).reshape(LEARNED_WEEKS, 336)[-4:].mean(0)
    mean, server_pool = frame["talk"][~frame["gone"]].mean(), fitted_of(model).system.server_pool
    schedules = {
        "scope=day": dgst.staff(model, log, **options).schedule["servers"].to_numpy(),
        "confidence=0.9": dgst.staff(model, log, **options, confidence=0.9).schedule["servers"].to_numpy(),
        "Erlang C on the four-week average": erlang(average, mean + server_pool.allowance("erlang_c"), np.inf),
        "Erlang A on the four-week average": erlang(
            average, mean + server_pool.allowance("erlang_a"), server_pool.patience.exponential_mean
        ),
    }
    found = {}
    for name, servers in schedules.items():
        calls = run_centre(coming, servers, seed + 1000)
        found[name] = servers.sum() / 2, ((calls["wait"] <= WITHIN) & ~calls["gone"]).mean()
    return found


warnings.simplefilter("ignore")
parts = sys.argv[1:] or ["centre", "large", "charging", "export"]
if "centre" in parts:
    weeks = [week(seed) for seed in range(WEEKS)]
    for name in weeks[0]:
        hours, levels = np.transpose([each[name] for each in weeks])
        show(
            f"{name}: {hours.mean():.0f} hours; service level",
            levels.mean(),
            *(0.78, 0.82) if name == "scope=day" else (),
        )
        show("    weeks on target", (levels >= LEVEL).sum(), least=16 if name == "confidence=0.9" else None)

if "large" in parts:
    rates = 27 * half_hourly_rates(np.random.default_rng(0))[:336]
    roster = erlang(rates, TALK + PAUSE, PATIENCE)
    log = read_centre(run_centre(rates, roster, 0))
    model = dgst.fit(log, overrides=["trainer.max_epochs=2"], progress=False)
    seconds, plan = timed(lambda: dgst.staff(model, log))
    show(f"a week for up to {plan.schedule['servers'].max()} agents, seconds", seconds, most=120)

if "charging" in parts:
    log = dgst.read_log(real("messy/Dataset 1_EV charging reports.csv"))
    table = dgst.staff(dgst.fit(log, progress=False), log, level=0.9, within="10min").schedule
    show("home charging: fewest chargers at 03:00", table["servers"][table["start"].dt.hour == 3].min(), least=15)
    show("    most", table["servers"].max(), most=45)
    show("    largest step", table["servers"].diff().abs().max(), most=8)

if "export" in parts:
    with tempfile.TemporaryDirectory() as scratch:
        words = [
            "staff",
            real("callcentre"),
            real("callcentre-more"),
            "shifts=4h,8h",
            "shrinkage=0.3",
            f"out={scratch}",
        ]
        show("four months of calls to shifts.csv, seconds", command(*DGST, *words)[0], most=180)
