"""What the frameworks cost: training steps beside a bare loop, start-up, and two processes beside one."""

import sys
import time
from typing import Any
from unittest import mock

import torch
from measure import command, show, taxi

import dgst
from dgst.training.runner import Runner
from dgst.training.stage import Stage

LOAD = """
import dgst, pandas as pd
start = pd.date_range("2022-03-01 09:00", periods=100, freq="30s")
frame = pd.DataFrame(dict(arrival=start, duration=600.0, PULocationID=74, DOLocationID=75))
dgst.load("nyc-taxi").sample(dgst.read_log(frame, categorical=["PULocationID", "DOLocationID"]))
"""
seconds = [[command(sys.executable, "-c", code)[0] for code in (LOAD, "import torch, pandas")] for _ in range(5)]
ours, imports = map(min, zip(*seconds, strict=True))
show(f"load and sample in {ours:.2f} s, over the imports' {imports:.2f} s", ours / imports, most=1.5)


def beside_a_bare_loop(runner: Runner, stage: Any, data: Any, *rest: Any) -> None:
    """Lightning's epochs, with batching and the weights' average, then the same steps on batches made beforehand."""
    marks: list[float] = []
    stage.on_validation_start = lambda: marks.append(time.perf_counter())
    stage.on_train_epoch_start = lambda: (marks.append(time.perf_counter()), Stage.on_train_epoch_start(stage))
    fit(runner, stage, data, *rest)
    batches, bare = list(data.train_dataloader()), []
    stage.manual_backward = torch.Tensor.backward
    stage.train()
    for _ in range(3):
        stage.state, start = None, time.perf_counter()
        for batch in batches:
            stage.improve(batch)
            stage.progress.steps += 1  # which decides the generator's turn
        bare.append(time.perf_counter() - start)
    ours = min(end - start for start, end in zip(marks[::2], marks[1::2], strict=True))
    show(
        f"{stage.stage_name}: {len(batches) / ours:.0f} steps a second, over the bare loop's",
        min(bare) / ours,
        least=0.8,
    )


january, february, fit = dgst.read_log(taxi(1)), dgst.read_log(taxi(2)), Runner.fit
with mock.patch.object(Runner, "fit", beside_a_bare_loop), torch.enable_grad():
    dgst.fit(january, overrides=["trainer.max_epochs=3", "model.adversarial_steps=50"])
    dgst.fit(january, "mixture", overrides=["trainer.max_epochs=3", "model.members=1"])

one, two = (
    dgst.evaluate(dgst.fit(january, overrides=[f"trainer={name}"]), february)["log_crps"] for name in ("default", "ddp")
)
show(f"log-CRPS of two processes, {two:.4f}, over that of one", two / one, 0.98, 1.02)
