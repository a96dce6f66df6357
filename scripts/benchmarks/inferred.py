"""Durations that are hidden from the first four fifths of a real log, and scored on the last fifth."""

import warnings

import numpy as np
import pandas as pd
from measure import calls, cpu, show, taxi
from scipy import stats

import dgst
from dgst.utils.crps import crps

LOAD, SERVERS = 0.85, 3


def trips_or_calls(path: object, labels: list[str]) -> pd.DataFrame:
    frame = dgst.read_log(path).to_frame()
    return frame.loc[frame["duration"] > 0, ["arrival", "duration", *labels]].reset_index(drop=True)


def judge(title: str, frame: pd.DataFrame, labels: list[str], most: float, **clues: object) -> None:
    train, test = frame[: len(frame) * 4 // 5], frame[len(frame) * 4 // 5 :]
    log = dgst.read_log(train.drop(columns="duration"), unit="s", categorical=labels)
    seconds, model = cpu(lambda: dgst.fit(log, progress=False, **clues))
    draws = model.sample(dgst.read_log(test[["arrival", *labels]], categorical=labels), 50)
    resampled = np.random.default_rng(0).choice(train["duration"], draws.shape)
    own, plain = (
        crps(np.sort(np.log(each)), np.log(test["duration"].to_numpy())).mean() for each in (draws, resampled)
    )
    show(f"{title}: log-CRPS over resampling", own / plain, most=most)
    show("    KS", stats.ks_2samp(draws.ravel(), test["duration"]).statistic, most=0.08)
    show("    CPU seconds", seconds, most=180)


warnings.simplefilter("ignore")
zones = ["PULocationID", "DOLocationID"]
trips = trips_or_calls(taxi(1), zones)
for title, longest in (("clipped at the 99th percentile", trips["duration"].quantile(0.99)), ("not clipped", np.inf)):
    work = trips["duration"].clip(upper=longest).to_numpy()
    arrivals = np.random.default_rng(0).exponential(work.mean() / (LOAD * SERVERS), len(work)).cumsum()
    waits = dgst.queues.fifo(arrivals, work, SERVERS).wait.numpy()
    queued = trips.assign(arrival=pd.to_datetime(arrivals, unit="s"), duration=work, wait=waits)
    judge(f"taxi trips {title}, from simulated waits", queued, zones, 0.78, servers=SERVERS)

served = trips_or_calls(calls(2), ["type", "priority"])
times = pd.date_range(served["arrival"].iloc[0], served["arrival"].iloc[len(served) * 4 // 5 - 1], freq="30s")
exits = (served["arrival"] + pd.to_timedelta(served["duration"], "s")).sort_values()
present = served["arrival"].searchsorted(times, "right") - exits.searchsorted(times, "right")
counts = pd.DataFrame({"time": times, "present": present})
judge("calls, from a count every 30 s", served, ["type", "priority"], 0.98, observed=counts)
