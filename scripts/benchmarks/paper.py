"""Algorithm 1 alone: on taxi trips, and with the window critic on a server whose hidden speed drifts."""

import numpy as np
import pandas as pd
from measure import held_out, show, timed
from scipy.signal import lfilter

import dgst

PERSISTENCE, DRIFT, NOISE = 0.95, 0.5, 0.38  # of the log speed, its deviation, and that of the log work


def drifting(count: int, seed: int) -> dgst.Log:
    rng = np.random.default_rng(seed)
    slowness = lfilter([DRIFT * (1 - PERSISTENCE**2) ** 0.5], [1, -PERSISTENCE], rng.standard_normal(count))
    durations = np.exp(slowness + NOISE * rng.standard_normal(count))
    return dgst.read_log(pd.DataFrame({"arrival": rng.exponential(size=count).cumsum(), "duration": durations}))


def lag_one(durations: np.ndarray) -> float:
    """The autocorrelation of log durations, averaged over the columns."""
    return float(np.mean([pd.Series(column).autocorr() for column in np.log(durations).T]))


if __name__ == "__main__":
    train, test = held_out("taxi")
    seconds, model = timed(lambda: dgst.fit(train, overrides=["experiment=paper"], progress=False))
    scores = dgst.evaluate(model, test, train)
    show("taxi: log-CRPS", scores["log_crps"], most=0.34)
    show(f"taxi: KS (resampling {scores['resample']['ks']:.3f})", scores["ks"], most=0.04)
    show("taxi: 90% coverage", scores["coverage_90"])
    show("taxi: seconds", seconds, most=300)

    train, test = drifting(30_000, 0).split(0.3)
    true = lag_one(test.to_frame()[["duration"]].to_numpy())
    show("drifting speed: the true lag-1 autocorrelation", true)
    for name, window in (("ras", 8), ("as", 8), ("ras", 1)):
        model = dgst.fit(train, name, overrides=["experiment=paper", f"model.critic_window={window}"], progress=False)
        bounds = (true - 0.1, true + 0.1) if (name, window) == ("ras", 8) else ()
        title = f"{name}, window {window} (KS {dgst.evaluate(model, test, train)['ks']:.3f})"
        show(title, lag_one(model.sample(test, 10, train)), *bounds)
