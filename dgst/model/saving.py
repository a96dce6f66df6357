"""The saved form: a folder with one JSON file and ``weights.safetensors``. Opening it runs no code from it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from dgst.errors import InputError
from dgst.utils.files import plain, previous, staged
from dgst.version import VERSION

FORMAT = 4
WEIGHTS = "weights.safetensors"


def write_folder(path: Path, what: str, description: dict[str, Any], weights: dict[str, Tensor]) -> None:
    """Save a model or a policy. An earlier one at ``path`` is replaced, and anything else there is refused."""
    name = f"{what}.json"
    if path.exists() and not (path.is_dir() and {file.name for file in path.iterdir()} <= {name, WEIGHTS}):
        raise InputError(f"{path} already holds something other than a saved {what}. Choose a new or empty folder.")
    data = safetensors.torch.save({key: tensor.detach().cpu().contiguous() for key, tensor in weights.items()})
    header = {"format": FORMAT, "dgst": VERSION, "weights_sha256": hashlib.sha256(data).hexdigest()}
    with staged(path) as folder:
        folder.mkdir()
        (folder / WEIGHTS).write_bytes(data)
        (folder / name).write_text(json.dumps(plain(header | description), allow_nan=False), encoding="utf-8")


def places(path: Path, what: str) -> list[Path]:
    """Return where a model or policy saved at ``path`` may lie: there, in a run folder, or as a kill left it."""
    folders = [path.resolve(), path.resolve() / what]
    return [*folders, *(previous(folder) for folder in folders if folder.name and not folder.exists())]


def read_folder(path: Path, what: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Read the description and the weights of a saved model or policy, from its folder or the run folder above."""
    name = f"{what}.json"
    folder = next((place for place in places(path, what) if (place / name).is_file()), None)
    if folder is None:
        raise InputError(f"No saved {what} at {path}: expected a folder with {name}, or the run folder above it.")
    try:
        description = json.loads((folder / name).read_text(encoding="utf-8"))
        version, digest = description["format"], description.get("weights_sha256")
        newer = version > FORMAT
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{folder / name} is damaged or was not written by dgst. Restore it or train again."
        ) from error
    if newer:
        raise InputError(f"{folder} has format {version}, and this dgst reads up to format {FORMAT}. Upgrade dgst.")
    data = (folder / WEIGHTS).read_bytes() if (folder / WEIGHTS).is_file() else b""
    if hashlib.sha256(data).hexdigest() != digest:
        raise InputError(f"{folder / WEIGHTS} is missing, truncated or from another {what}. Restore it or train again.")
    try:
        return description, safetensors.torch.load(data)
    except safetensors.SafetensorError as error:
        raise InputError(f"{folder / WEIGHTS} is not a safetensors file.") from error
