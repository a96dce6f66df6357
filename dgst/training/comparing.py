"""Several models on one split with one point process. What is finished is kept, so a run can be taken up again."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from dgst.api import Model, fitted_of
from dgst.configuration import Config
from dgst.errors import InputError
from dgst.evaluation.scores.durations import generated_quantiles
from dgst.evaluation.scores.evaluation import assess
from dgst.logs.customers import Customers
from dgst.opening import load_model
from dgst.training.checkpoints import fingerprint
from dgst.training.launching import together
from dgst.training.runner import Runner
from dgst.training.sequence import train, train_arrivals
from dgst.utils.files import write_json


class Comparison:
    """The training and scoring of one model for each config, in ``folder``. ``reuse`` keeps the finished ones."""

    def __init__(self, first: Customers, last: Customers, configs: list[Config], folder: Path, reuse: bool) -> None:
        self.first, self.last = first, last
        self.jobs = {folder / "models" / f"{job['model']['name']}-{job['seed']}": job for job in configs}
        self.done: dict[Path, dict[str, Any]] = {}
        for place, config in self.jobs.items():
            if reuse and (place / "result.json").is_file():
                self.done[place] = json.loads((place / "result.json").read_text(encoding="utf-8"))
                if self.done[place]["fingerprint"] != self._fingerprint(config):
                    raise InputError(
                        f"{place} is from another log or other settings. Change `out`, or add overwrite=true."
                    )
        # Any finished model has the shared point process, also one that is not asked for this time.
        earlier = sorted(folder.glob("models/*/result.json")) if reuse else []
        self.source = earlier[0].parent if earlier else None
        if earlier and json.loads(earlier[0].read_text(encoding="utf-8"))["shared"] != self._shared(configs[0]):
            raise InputError(f"{folder} is from another log or other settings. Change `out`, or add overwrite=true.")
        for stale in [] if reuse else folder.glob("models/*/result.json"):
            stale.unlink()

    def _shared(self, config: Config) -> str:
        return fingerprint(self.first, fingerprint(self.last), config["arrivals"], config["trainer"], config["draws"])

    def _fingerprint(self, config: Config) -> str:
        return fingerprint(self.last, self._shared(config), config["model"])

    def run(self, seed: int) -> list[dict[str, Any]]:
        """Train what is left, and return for each model and seed its ``metrics`` and its Q-Q plot's ``quantiles``."""
        arrivals = fitted_of(load_model(self.source)).arrivals if self.source else None
        for place, config in self.jobs.items():
            if place not in self.done:
                job = partial(train_arrivals, self.first, Runner(config | {"seed": seed}))
                runner = Runner(config, label=f"{place.name} ")
                arrivals = arrivals or together(config["trainer"], job)
                model = together(config["trainer"], partial(train, self.first, runner, arrivals))
                Model(model).save(place / "model")
                result = assess(model, self.last, self.first, config["draws"], config["seed"])
                self.done[place] = {
                    "fingerprint": self._fingerprint(config),
                    "shared": self._shared(config),
                    "seed": config["seed"],
                    "metrics": result.metrics,
                    "quantiles": generated_quantiles(result.tally),
                }
                write_json(place / "result.json", self.done[place])
        return [self.done[place] for place in self.jobs]
