"""A checkpoint is a stage's whole state in one safetensors file, which runs no code and is replaced in one step."""

import hashlib
import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
from torch import Tensor

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.logs.customers import SERVER, Customers, label
from dgst.model.saving import FORMAT
from dgst.utils.files import staged

Checkpoint = tuple[dict[str, Any], dict[str, Tensor]]


def fingerprint(log: Customers, *settings: Any) -> str:
    """Hash the log and the settings. This rests on no library's hashing, which could change between versions."""
    digest = hashlib.sha256(json.dumps([log.until, log.kinds, *settings], sort_keys=True).encode())
    for _, column in log.rows.drop(columns=SERVER, errors="ignore").items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(json.dumps([label(value) for value in column.cat.categories]).encode())
            column = column.cat.codes
        digest.update(column.fillna(-1).to_numpy("<f8").tobytes())
    return digest.hexdigest()


def describe_run(log_digest: str, config: Config) -> Config:
    """Return what must be the same for a run to go on: the log's ``fingerprint``, and each setting by its key."""
    keys = [(group, key) for group in ("arrivals", "model") for key in config[group]]
    keys += [("trainer", "max_epochs"), ("trainer", "patience")]
    run = {"log": log_digest} | {key: config[key] for key in ("seed", "system", "init", "servers", "observed")}
    return run | {f"{group}.{key}": config[group][key] for group, key in keys}


@dataclass
class Checkpoints:
    """The checkpoints of one run, and the place where they are written.

    Args:
        folder: The run's folder.
        place: Where they are written. That is ``checkpoints`` there, or a folder inside while it holds another run's.
        run: From ``describe_run``.
        resumed: Those to go on from, by the name of their stage.
    """

    folder: Path
    place: Path
    run: Config
    resumed: dict[str, Checkpoint] = field(default_factory=dict)

    def write(self, name: str, checkpoint: Checkpoint) -> None:
        write_checkpoint(self.place / f"{name}.safetensors", checkpoint, self.run)

    def finish(self) -> None:
        """Replace all other checkpoints with this run's, once the run is whole."""
        main = self.folder / "checkpoints"
        if self.place != main:
            for path in main.glob("*.safetensors"):
                path.unlink()
            for path in self.place.glob("*.safetensors"):
                path.rename(main / path.name)
        for other in main.glob("run-*"):
            shutil.rmtree(other)


def write_checkpoint(path: Path, checkpoint: Checkpoint, run: Config) -> None:
    tensors = {name: tensor.detach().cpu().clone() for name, tensor in checkpoint[1].items()}
    data = safetensors.torch.save(tensors, {"dgst": json.dumps({"format": FORMAT, "run": run, **checkpoint[0]})})
    with staged(path) as scratch:
        scratch.write_bytes(data)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads(file.metadata()["dgst"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        newer = description["format"] > FORMAT
        description["run"] = {} if newer else dict(description["run"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or is no checkpoint of dgst. Delete it to train that stage again."
        ) from error
    if newer:
        raise InputError(
            f"{path} has format {description['format']}, and this dgst reads up to {FORMAT}. Upgrade dgst."
        )
    return description, tensors
