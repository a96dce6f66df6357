"""The scores of inferred durations: a free run of the real arrivals beside the observations and an exponential law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgst.model.fitted import Fitted
from dgst.model.observations.observed import Observed
from dgst.utils.crps import crps

_PATHS = 20
_STEP = 4  # observations
_STRETCHES = 10


@dataclass(frozen=True)
class Inferred:
    """The observations of a queue, and ``runs`` of it by "model" and by "exponential", shape (paths, observations)."""

    observed: Observed
    runs: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: Fitted, observed: Observed, seed: int) -> "Inferred":
        assert model.memory.inferred is not None
        drawn = np.empty((len(observed.log), _PATHS))
        for rows, block in model.blocks(model.prepare(observed.log, None), _PATHS, seed):
            drawn[rows] = block
        exponential = np.random.default_rng([seed, 13]).exponential(model.memory.inferred["usual"], drawn.T.shape)
        return cls(observed, {"model": observed.run(drawn.T), "exponential": observed.run(exponential)})

    def _step_errors(self, name: str) -> np.ndarray:
        real, run = self.observed.real, self.runs[name]
        return crps(np.sort((run[:, _STEP:] - run[:, :-_STEP]).T), real[_STEP:] - real[:-_STEP])

    def metrics(self) -> dict[str, Any]:
        real = self.observed.real

        def summary(values: np.ndarray) -> dict[str, float]:
            return {
                "mean": float(values.mean()),
                "q90": float(np.quantile(values, 0.9)),
                "zero": float(np.mean(values <= 0)),
            }

        metrics: dict[str, Any] = {"from": self.observed.kind, "observations": len(real), "real": summary(real)}
        for name, run in self.runs.items():
            errors = {
                "crps": float(crps(np.sort(run.T), real).mean()),
                "step_crps": float(self._step_errors(name).mean()),
            }
            metrics[name] = summary(run) | errors
        gains = [
            part.mean()
            for part in np.array_split(self._step_errors("exponential") - self._step_errors("model"), _STRETCHES)
        ]
        return metrics | {"identified": bool(np.mean(gains) > 2 * np.std(gains, ddof=1) / _STRETCHES**0.5)}
