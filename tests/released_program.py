"""A user's program, written against the first release. It must run unchanged on every later one."""

import numpy as np
import pandas as pd
import torch

import dgst
from dgst import control, distributions, queues

TINY = ["trainer.max_epochs=2", "model.width=6", "model.embedding=2", "arrivals.hidden=4"]


def desk(count, seed):
    """The export of a help desk with two agents."""
    rng = np.random.default_rng(seed)
    arrival = rng.exponential(300, count).cumsum().round()
    topic, size = rng.choice(["bill", "fault"], count), rng.integers(1, 4, count)
    talk = np.exp(5 + (topic == "fault") + 0.1 * size + 0.4 * rng.standard_normal(count)).round()
    wait = queues.fifo(arrival, talk, 2).wait.numpy()
    called = pd.Timestamp("2024-03-04") + pd.to_timedelta(arrival, "s")
    return pd.DataFrame({"called": called, "held": wait, "talk": talk, "topic": topic, "size": size})


def read(frame):
    return dgst.read_log(frame, arrival="called", wait="held", duration="talk", unit="s", covariates=["topic", "size"])


def use(model):
    """What the program gets from a model, as plain numbers."""
    history, log = read(desk(300, seed=1)).split(0.02)
    futures = model.simulate("2h", 3, history, 4, demand=1.1, include_open=True)
    plan = dgst.staff(model, history, level=0.8, within="20s", horizon="3h", period="1h", paths=20, seed=5)
    return {
        "draws": model.sample(log, 2, history, 3).ravel().tolist(),
        "medians": model.predict(log, history, quantiles=[0.5], draws=50)["q50"].tolist(),
        "log_crps": dgst.evaluate(model, log, history)["log_crps"],
        "columns": list(futures.columns),
        "futures": [len(futures), futures["duration"].sum(), futures["wait"].sum()],
        "servers": plan.schedule["servers"].tolist(),
        "service_level": plan.metrics["service_level"],
    }


def main(folder):
    model = dgst.fit(read(desk(600, seed=0)), "ras", 0, TINY, progress=False)
    model.save(folder / "model")
    found = use(dgst.load(folder / "model"))

    law = distributions.Exponential(1.0)
    arrivals = distributions.Poisson(0.5).sample((20, 2000), 0).detach()
    wait = queues.fifo(arrivals, distributions.sample(law, (20, 2000), 1)).wait.mean()
    (slope,) = torch.autograd.grad(wait, list(law.parameters()))

    network = control.network("criss-cross")
    cost = control.evaluate(network, control.policy("cmu"), events=20_000, runs=10, seed=0).cost
    return found | {"wait": wait.item(), "slope": slope.item(), "cost": cost}
