"""A stage's whole state in one safetensors file. Opening it runs no code, and it is replaced in one step."""

import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
from torch import Tensor

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.files import staged
from dgst.logs.customers import SERVER, Customers, label
from dgst.saving import FORMAT

Checkpoint = tuple[dict[str, Any], dict[str, Tensor]]


def fingerprint(log: Customers, *settings: Any) -> str:
    """Differs if the log or any setting does. It rests on no library's hashing, which could change between versions."""
    digest = hashlib.sha256(json.dumps([log.until, log.kinds, *settings], sort_keys=True).encode())
    for _, column in log.rows.drop(columns=SERVER, errors="ignore").items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(json.dumps([label(each) for each in column.cat.categories]).encode())
            column = column.cat.codes
        digest.update(column.fillna(-1).to_numpy("<f8").tobytes())
    return digest.hexdigest()


def describe_run(log: Customers, config: Config) -> Config:
    """What must be the same for a run to go on: the log, and each setting by its key."""
    keys = [(group, key) for group in ("arrivals", "model") for key in config[group]]
    keys += [("trainer", "max_epochs"), ("trainer", "patience")]
    return {"log": fingerprint(log), "seed": config["seed"]} | {f"{a}.{b}": config[a][b] for a, b in keys}


def write_checkpoint(path: Path, checkpoint: Checkpoint, run: Config) -> None:
    tensors = {name: tensor.detach().cpu().clone() for name, tensor in checkpoint[1].items()}
    data = safetensors.torch.save(tensors, {"dgst": json.dumps({"format": FORMAT, "run": run, **checkpoint[0]})})
    with staged(path) as scratch:
        scratch.write_bytes(data)


def read_checkpoint(path: Path, run: Config) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads(file.metadata()["dgst"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        newer = description["format"] > FORMAT
        # A key that the checkpoint lacks came with a later release, and does not stand in the way.
        other = {} if newer else {key: was for key, was in dict(description["run"]).items() if run.get(key) != was}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or is no checkpoint of dgst. Delete it to train that stage again."
        ) from error
    if newer:
        raise InputError(
            f"{path} has format {description['format']}, and this dgst reads up to {FORMAT}. Upgrade dgst."
        )
    if "log" in other:
        raise InputError(f"{path} is from another log. Repeat the first command, or choose another `out`.")
    if other:
        words = " ".join(f"{key}={json.dumps(was)}" for key, was in other.items()).replace('"', "")
        raise InputError(f"{path} is from other settings. Go on with {words}, or choose another `out`.")
    return description, tensors
