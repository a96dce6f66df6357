"""The folder that a command writes to."""

import time
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from dgst.cli.arguments import literal
from dgst.errors import InputError
from dgst.utils.files import write_text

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
    """Return where to write. It is not made yet, so a command that fails early leaves nothing."""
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


def with_text_cases(rows: pd.DataFrame) -> pd.DataFrame:
    """Return simulated rows with the names of real cases as text, whatever the log had."""
    return rows.astype({"case": str}) if list(rows.columns[1:3]) == ["case", "station"] else rows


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
