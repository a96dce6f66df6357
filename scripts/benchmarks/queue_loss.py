"""What model.queue_loss does to the simulated waits of a congested five-server station."""

import numpy as np
import pandas as pd
from measure import show

import dgst
from dgst import queues

rng, count = np.random.default_rng(0), 30_000
arrivals, hard = rng.exponential(size=count).cumsum(), rng.random(count) < 0.3
services = np.where(hard, 8.0, 3.0) * rng.lognormal(-0.18, 0.6, count)
waits = queues.fifo(arrivals, services, 5).wait.numpy()
frame = pd.DataFrame({"arrival": arrivals, "duration": services, "wait": waits, "hard": hard})
train, test = dgst.read_log(frame, categorical=["hard"]).split(0.4)
real = test.to_frame()


def judge(title: str, draws: np.ndarray) -> None:
    simulated = queues.fifo(real["arrival"].to_numpy(), draws.T, 5).wait
    error = queues.wasserstein(simulated, simulated.new_tensor(real["wait"].to_numpy())).item() / real["wait"].mean()
    show(f"{title}: mean wait {simulated.mean():.2f}; Wasserstein over the mean", error)


show("the real mean wait", real["wait"].mean())
judge("the true law", np.where(real["hard"] == "True", 8.0, 3.0)[:, None] * rng.lognormal(-0.18, 0.6, (len(real), 50)))
for seed in range(2):
    for weight in (0, 1):
        model = dgst.fit(
            train,
            seed=seed,
            overrides=[f"model.queue_loss={weight}", "model.adversarial_steps=0", "system=none"],
            progress=False,
        )
        judge(f"seed {seed}, queue_loss={weight}", model.sample(test, 50, train))
        show("    log-CRPS of the service times", dgst.evaluate(model, test, train)["log_crps"])
