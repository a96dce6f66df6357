"""The call log: train on one month, replay the next on its real roster, and predict each caller's wait."""

import warnings

import lightgbm
import numpy as np
import pandas as pd
from measure import calls, show

import dgst
from dgst.api import fitted_of
from dgst.evaluation.scores.bands import EDGES, by_band
from dgst.evaluation.scores.replay import ReplayScore
from dgst.logs.customers import Customers
from dgst.logs.log import customers_of
from dgst.model.fitted import Fitted
from dgst.model.system.periods import Periods
from dgst.model.system.roster import Roster
from dgst.queues.theory import erlang_a, erlang_c_level
from dgst.utils.crps import crps

WITHIN = 20.0
LEVELS = np.arange(0.025, 1, 0.05)


def seconds(frame: pd.DataFrame) -> np.ndarray:
    return (frame["arrival"] - pd.Timestamp(0, tz=frame["arrival"].dt.tz)).dt.total_seconds().to_numpy()


def outcome(frame: pd.DataFrame) -> np.ndarray:
    return 100 * np.array([((frame["wait"] <= WITHIN) & ~frame["abandoned"]).mean(), frame["abandoned"].mean()])


def erlang(log: Customers, model: Fitted) -> pd.DataFrame:
    """For each half hour, from its real calls and agents: Erlang C's and A's service level, and A's abandonment.

    Each has the one pause that fitted the training month best.
    """
    server_pool, periods, rows = model.system.server_pool, Periods.of(log, WITHIN), []
    on_duty = Roster.on_duty(log).at(periods.starts + periods.lengths / 2).astype(int)
    means = {name: model.mean_work + server_pool.allowance(name) for name in ("erlang_c", "erlang_a")}
    for servers, rate in zip(on_duty, periods.customers / periods.lengths, strict=True):
        impatient = erlang_a(servers, rate, means["erlang_a"], server_pool.patience.exponential_mean, WITHIN)
        patient = erlang_c_level(servers, rate, means["erlang_c"], WITHIN)
        rows.append((patient, impatient.service_level, impatient.abandoned))
    table = pd.DataFrame(rows, columns=["erlang_c", "erlang_a", "abandoned"])
    return table.assign(customers=periods.customers, real=periods.level).dropna()


def queue_inputs(frame: pd.DataFrame) -> pd.DataFrame:
    """For each served caller: the queue, the agents busy, the last answered caller's wait, the hour and covariates."""
    arrival = seconds(frame)
    left = arrival + frame["wait"].to_numpy()
    served = ~frame["abandoned"].to_numpy()
    order = np.argsort(left[served])
    answered = np.searchsorted(left[served][order], arrival)
    columns = {
        "queue": np.arange(len(frame)) - np.searchsorted(np.sort(left), arrival),
        "busy": answered - np.searchsorted(np.sort((left + frame["duration"])[served]), arrival),
        "last": np.append(0, frame["wait"][served].to_numpy()[order])[answered],
        "hour": frame["arrival"].dt.hour,
    }
    return pd.DataFrame(columns).assign(type=frame["type"], priority=frame["priority"])[served]


warnings.simplefilter("ignore")
misses, periods, formulas = [], [], []
for number, name in ((2, "February"), (3, "March"), (4, "April")):
    history, log = dgst.read_log(calls(number - 1)), dgst.read_log(calls(number))
    before, month = history.to_frame(abandoned=True), log.to_frame(abandoned=True)
    model = dgst.fit(history, progress=False)
    fitted = fitted_of(model)
    replay = ReplayScore.of(fitted, customers_of(log), customers_of(history), 20, 0, within=WITHIN)
    periods.append(replay.periods)
    real, replayed = outcome(month), outcome(replay.simulation.new)
    formulas.append(textbook := erlang(customers_of(log), fitted))
    patient, impatient, abandoning = 100 * np.average(textbook.iloc[:, :3], 0, textbook["customers"])
    print(f"{name}: {model.system}")
    print(f"    within 20 s: real {real[0]:.1f}, dgst {replayed[0]:.1f}, Erlang C {patient:.1f}, A {impatient:.1f}")
    print(f"    abandoned: real {real[1]:.1f}, dgst {replayed[1]:.1f}, Erlang A {abandoning:.1f}")
    misses.append(np.abs(replayed - real))

    waits = month["wait"][~month["abandoned"]].to_numpy()
    known, unknown = queue_inputs(before), queue_inputs(month)
    target = before["wait"][~before["abandoned"]]
    options = {"objective": "quantile", "verbose": -1, "seed": 0}
    boosted = [
        lightgbm.train(options | {"alpha": level}, lightgbm.Dataset(known, target)).predict(unknown) for level in LEVELS
    ]
    table = model.predict(log, history, quantiles=LEVELS, draws=50).sort_values("arrival", kind="stable")
    last = np.abs(unknown["last"] - waits).mean()
    show("    CRPS of the last answered caller's wait, in seconds", last)
    show("    of LightGBM with the queue's length", crps(np.sort(np.transpose(boosted)), waits).mean())
    show("    of predict", crps(table.filter(like="wait_q").to_numpy(), waits).mean(), most=last)
show("served within 20 s: mean miss in points", np.mean(misses, axis=0)[0], most=5)
show("    worst miss", np.max(misses, axis=0)[0], most=10)
show("abandoned: mean miss in points", np.mean(misses, axis=0)[1], most=3)

for column, months in (("simulated", periods), ("erlang_c", formulas), ("erlang_a", formulas)):
    table = pd.concat(months, ignore_index=True)
    show(
        f"{column}: mean miss of a half hour",
        100 * np.average(abs(table[column] - table["real"]), weights=table["customers"]),
    )
    for band, (real, expected, count) in by_band(table, column).iterrows():
        most = None if column != "simulated" or count < 2000 else 4 if EDGES[band] == 0.7 else 6
        show(
            f"    up to {EDGES[band + 1]:.0%}, {count:,.0f} calls: too hopeful by",
            100 * (expected - real),
            most and -most,
            most,
        )
