"""A stage's whole state in one safetensors file. Opening it runs no code, and it is replaced in one step."""

import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
from torch import Tensor

from dgst.errors import InputError
from dgst.files import staged
from dgst.logs.log import Log, label
from dgst.models.saving import FORMAT

Checkpoint = tuple[dict[str, Any], dict[str, Tensor]]


def fingerprint(log: Log, *settings: Any) -> str:
    """Differs if the log or any setting does. It rests on no library's hashing, which could change between versions."""
    digest = hashlib.sha256(json.dumps([log._until, log._kinds, *settings], sort_keys=True).encode())
    for _, column in log._rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(json.dumps([label(each) for each in column.cat.categories]).encode())
            column = column.cat.codes
        digest.update(column.fillna(-1).to_numpy("<f8").tobytes())
    return digest.hexdigest()


def write_checkpoint(path: Path, checkpoint: Checkpoint, run: str) -> None:
    tensors = {name: tensor.detach().cpu().clone() for name, tensor in checkpoint[1].items()}
    data = safetensors.torch.save(tensors, {"dgst": json.dumps({"format": FORMAT, "run": run, **checkpoint[0]})})
    with staged(path) as scratch:
        scratch.write_bytes(data)


def read_checkpoint(path: Path, run: str) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads(file.metadata()["dgst"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        newer, other = description["format"] > FORMAT, description["run"] != run
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or is no checkpoint of dgst. Delete it to train that stage again."
        ) from error
    if newer:
        raise InputError(
            f"{path} has format {description['format']}, and this dgst reads up to {FORMAT}. Upgrade dgst."
        )
    if other:
        raise InputError(
            f"{path} is from another log or other settings. Repeat the first command, or choose another `out`."
        )
    return description, tensors
