"""The folder that a command writes to."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from dgst.cli.arguments import literal
from dgst.errors import InputError
from dgst.logs.customers import stack_frames
from dgst.utils.files import parquet_in_parts, write_text
from dgst.utils.progress import progress_bar

_RESULTS = [
    "model",
    "policy",
    "metrics.json",
    "metrics.csv",
    "report.html",
    "predictions.csv",
    "forecast.csv",
    "simulated.parquet",
    *(f"generated.{format}" for format in ("csv", "parquet", "jsonl", "swf")),
    "replayed.parquet",
    "schedule.csv",
    "shifts.csv",
    "bottlenecks.csv",
]
_HEADER = "# The settings of this dgst run.\n"


def output_folder(config: dict[str, Any], verb: str) -> Path:
    """Where to write. It is not made yet, so a command that fails early leaves nothing."""
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        folder = Path(HydraConfig.get().runtime.output_dir)
    elif config["out"] is not None:
        folder = Path(str(config["out"])).expanduser()
    else:
        folder = base = Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{verb}"
        copy = 1
        while folder.exists():
            copy += 1
            folder = base.with_name(f"{base.name}-{copy}")
    if any(place.exists() and not place.is_dir() for place in (folder, *folder.parents)):
        raise InputError(f"out={folder} is a file, or lies inside one. Name a folder.")
    taken = [name for name in _RESULTS if (folder / name).exists()]
    if (folder / "config.yaml").exists() and not has_own_config(folder):
        taken.append("config.yaml")
    # A training that was stopped between saving its model and writing its report is not finished.
    is_cut_short = verb == "train" and "report.html" not in taken and (folder / "checkpoints").is_dir()
    may_go_on = (config.get("resume") or is_cut_short) and has_own_config(folder)
    if taken and config["overwrite"] is not True and not may_go_on:
        raise InputError(f"{folder} already holds {', '.join(taken)}. Choose another `out`, or add overwrite=true.")
    return folder


@contextmanager
def writing_paths(folder: Path, paths: int) -> Iterator[Callable[[pd.DataFrame, pd.DataFrame, int], None]]:
    """Gives a function that takes the new and the carried rows of some simulated paths, and their number.

    ``simulated.parquet`` gets its name only once all is written.
    """
    carried, done = [], []
    with progress_bar("simulating", paths) as update, parquet_in_parts(folder / "simulated.parquet") as write_new:

        def write(new: pd.DataFrame, own_carried: pd.DataFrame, count: int) -> None:
            write_new(new)
            carried.append(own_carried)
            done.append(count)
            update(advance=count, note=f"{sum(done)} of {paths} paths")

        yield write
        (folder / "carried.parquet").unlink(missing_ok=True)
        if any(map(len, carried)):
            with parquet_in_parts(folder / "carried.parquet") as write_carried:
                write_carried(stack_frames(carried))


def has_own_config(folder: Path) -> bool:
    path = folder / "config.yaml"
    return path.is_file() and path.read_bytes().startswith(_HEADER.encode())


def write_config(folder: Path, config: dict[str, Any], paths: list[str]) -> None:
    def escaped(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: escaped(item) for key, item in value.items()}
        if isinstance(value, list):
            return [escaped(item) for item in value]
        return literal(value) if isinstance(value, str) else value

    if paths:
        config = config | {"data": config["data"] | {"source": paths}}
    write_text(folder / "config.yaml", _HEADER + OmegaConf.to_yaml(escaped(config)))
