"""Opening a saved model, of one station or of a network."""

import os
from pathlib import Path

from dgst.api import PRETRAINED, Model
from dgst.errors import InputError
from dgst.model.formats import restore
from dgst.model.saving import WEIGHTS, places, read_folder


def names_a_model(path: str) -> bool:
    """Whether ``path`` is a saved model, even a damaged one, or the name of a pretrained one."""
    folders = [*places(Path(path).expanduser(), "model"), PRETRAINED / Path(path).name / "model"]
    if Path(path).name != path or os.path.isfile(path):
        folders.pop()
    return any(os.path.isfile(folder / name) for folder in folders for name in ("model.json", WEIGHTS))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a saved model: its folder, the run folder above it, or the name of a pretrained one."""
    folder = Path(path).expanduser()
    names = sorted(each.parent.name for each in PRETRAINED.glob("*/model"))
    if str(path) in names and not any((folder / name).exists() for name in ("model", "model.json")):
        folder = PRETRAINED / path
    elif not any(map(os.path.exists, places(folder, "model"))):
        raise InputError(
            f"No saved model at {path}, and no pretrained one of that name. Those are: {', '.join(names)}."
        )
    description, weights = read_folder(folder, "model")
    try:
        return Model(restore(description, weights))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The model at {path} is damaged: its description does not fit its weights.") from error
