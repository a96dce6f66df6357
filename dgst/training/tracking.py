"""Track a run with ``logger=wandb``. Nothing here is imported, and no network is touched, unless that is chosen."""

import contextlib
import inspect
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgst.errors import InputError
from dgst.training.cluster import rank
from dgst.utils.environment import variables


@contextlib.contextmanager
def tracked(config: dict[str, Any], folder: Path | None = None) -> Iterator[list[Any]]:
    """Yield Lightning loggers for the curves. Afterwards record the scores, figures and model that ``folder`` holds."""
    settings = config["logger"]
    if settings["name"] != "wandb" or rank():
        yield []
        return
    mode = settings["mode"] or os.environ.get("WANDB_MODE")
    import wandb

    if mode in (None, "online") and not _is_logged_in():
        if mode:
            raise InputError("wandb has no API key. Run `wandb login`, or use logger.mode=offline.")
        logging.getLogger("dgst").warning(
            "wandb has no API key, so this run is offline. `wandb sync` uploads it later."
        )
        mode = "offline"
    private = {} if mode in (None, "online") else {"WANDB_ERROR_REPORTING": "false"}
    with variables(**private):
        from pytorch_lightning.loggers import WandbLogger

        try:
            run = wandb.init(
                **{key: settings[key] for key in ("project", "entity", "group")},
                name=settings["run"],
                mode=mode,  # type: ignore[arg-type]
                dir=folder,
                config=config,
                settings=wandb.Settings(silent=True, console="off"),
            )
        except (wandb.Error, ValueError) as error:
            raise InputError(f"wandb could not start: {error}") from error
        # Leaving the block finishes the run, so each job of a sweep has its own.
        with run:
            yield [WandbLogger(experiment=run)]
            if folder is None:
                return
            run.log({f"figures/{path.stem}": wandb.Image(str(path)) for path in sorted(folder.glob("*.png"))})
            if (folder / "metrics.json").is_file():
                run.summary.update(json.loads((folder / "metrics.json").read_text(encoding="utf-8")))
            for name in ("model", "metrics.csv"):
                if (folder / name).exists():
                    run.log_artifact(folder / name, name=f"{Path(name).stem}-{run.id}", type=Path(name).stem)


def _is_logged_in() -> bool:
    """Whether wandb has an API key by its own rules, found with no prompt and no request to its server."""
    import wandb

    if "prompt" not in inspect.signature(wandb.login).parameters:  # before wandb 0.30
        return bool(vars(wandb)["api"].api_key)
    try:
        return wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        raise InputError(f"wandb refused its own settings: {error}") from error
