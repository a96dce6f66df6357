"""Week-ahead forecasts through ``model.simulate``, beside the four-week average, on five real logs."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import KTH, real, show, timed
from scipy import stats

import dgst
from dgst.datasets.download import flights_file
from dgst.evaluation.scores.spreadsheet import four_week_average
from dgst.utils.crps import crps

PATHS = 200
WEEK, HOUR = pd.Timedelta("7D"), pd.Timedelta("1h")
# Each log, and how many of its last weeks are forecast.
CASES = {
    "taxi": (lambda: dgst.read_log(real("taxi/green_tripdata_2022-*.parquet")), 4),
    "calls": (lambda: dgst.read_log([real("callcentre"), real("callcentre-more")]), 8),
    "flights from LGA": (lambda: dgst.read_log(flights_file(), where="origin == 'LGA'"), 8),
    "cluster": (lambda: dgst.read_log(real(KTH)), 8),
    "home charging": (lambda: dgst.read_log(real("messy/Dataset 1_EV charging reports.csv")), 8),
}


def on_the_wall(times: pd.Series) -> pd.Series:
    return times.dt.tz_localize(None) if times.dt.tz else times


def hourly(times: pd.Series, first: pd.Timestamp, weeks: int) -> np.ndarray:
    hours = (times - first) // HOUR
    return np.bincount(hours[(hours >= 0) & (hours < 168 * weeks)], minlength=168 * weeks).reshape(weeks, 168)


def by_day(counts: np.ndarray) -> np.ndarray:
    return counts.reshape(len(counts), 7, 24).sum(2)


def baseline_crps(past: np.ndarray, observed: np.ndarray) -> float:
    """Exactly, from the negative binomial's distribution function."""
    mean, dispersion = four_week_average(past)
    counts = np.arange(int(6 * max(observed.max(), mean.max())) + 50)
    below = stats.nbinom.cdf(counts, 1 / dispersion, 1 / (1 + dispersion * np.maximum(mean, 1e-6)[:, None]))
    return float(((below - (counts >= observed[:, None])) ** 2).sum())


warnings.simplefilter("ignore")
ratios, inside = [], []
for case, (read, rounds) in CASES.items():
    # Durations play no part here, so the models are of the arrivals alone.
    frame = read().to_frame(abandoned=True)[["arrival"]]
    times = on_the_wall(frame["arrival"])
    end = (times.iloc[-1 - len(times) // 5000] + HOUR).floor("D")
    origins = [end - WEEK * back for back in range(rounds, 0, -1)]
    model = dgst.fit(dgst.read_log(frame[times < origins[0]]), progress=False)
    errors = np.zeros((2, 2))
    for origin in origins:
        futures = model.simulate(WEEK + HOUR, PATHS, frame[times < origin], start=origin)
        drawn = np.vstack([hourly(on_the_wall(path), origin, 1) for _, path in futures.groupby("path")["arrival"]])
        weeks = (origin - times.iloc[0] + pd.Timedelta("1D")) // WEEK
        past, observed = hourly(times, origin - weeks * WEEK, weeks), hourly(times, origin, 1)
        for row, scale in enumerate((np.asarray, by_day)):
            truth = scale(observed)[0]
            errors[row] += crps(np.sort(scale(drawn).T), truth).sum(), baseline_crps(scale(past), truth)
        low, high = np.quantile(by_day(drawn), [0.05, 0.95], axis=0)
        inside += list((truth >= low) & (truth <= high))
    ratios.append(errors[:, 0] / errors[:, 1])
    show(f"{case}: hourly CRPS over the baseline's", ratios[-1][0], most=1.03)
    show("    daily", ratios[-1][1])
    if case == "flights from LGA":
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder, "model"))
            loaded, history = dgst.load(folder), dgst.read_log(flights_file())
        show(
            "    seconds for a week's forecast from a year of all flights",
            timed(partial(loaded.forecast, "7d", history))[0],
            most=5,
        )
hours, days = np.exp(np.log(ratios).mean(0))
show("geometric mean, hourly", hours, most=0.93)
show("geometric mean, daily", days, most=0.95)
show("daily totals inside the 90% band", np.mean(inside), 0.85, 0.95)

worst = 0.0
for seed in range(5):
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.uniform(0, 56 * 86400, rng.poisson(56 * 400))).round()
    log = dgst.read_log(pd.DataFrame({"arrival": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")}))
    futures = dgst.fit(log, progress=False).simulate("7d", PATHS, log, start="2024-02-26")
    totals = futures.groupby(["path", futures["arrival"].dt.date]).size()
    worst = max(worst, totals.var() / totals.mean())
show("constant rate: variance of daily totals over Poisson's, worst of five", worst, most=1.3)
