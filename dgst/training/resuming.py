"""Choose the checkpoints that a command goes on from, and a place for its own where no other run's are lost."""

import hashlib
import json
import logging
from collections.abc import Collection
from dataclasses import MISSING, fields
from pathlib import Path

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.saving import FORMAT
from dgst.settings import ServiceSettings
from dgst.training.checkpoints import Checkpoint, Checkpoints, describe_run, fingerprint, read_checkpoint


def open_checkpoints(
    folder: Path, log: Customers, config: Config, given: Collection[str]
) -> tuple[Checkpoints, Config]:
    """Return the run's checkpoints and its config, which takes on the defaults of an older release that began it.

    Args:
        given: The keys that the user set.
    """
    main = folder / "checkpoints"
    is_finished = (folder / "model").exists()
    if config["resume"] and config["out"] is None:
        raise InputError("resume=true needs the `out` of the run to continue.")
    digest = fingerprint(log)
    run = describe_run(digest, config)
    aside = main / f"run-{hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:8]}"
    if any(aside.glob("*.safetensors")):
        return Checkpoints(folder, aside, run, _matching(_read(aside), run, aside)), config
    if not any(main.glob("*.safetensors")):
        if config["resume"] and is_finished and not config["overwrite"]:
            raise InputError(
                f"{folder} holds a finished model and no checkpoints. Choose another `out`, or add overwrite=true."
            )
        return Checkpoints(folder, main, run), config
    if config["resume"] or not (is_finished and config["overwrite"]):
        try:
            saved = _read(main)
            as_begun = _as_begun(config, saved, given)
            begun = describe_run(digest, as_begun)
            return Checkpoints(folder, main, begun, _matching(saved, begun, main)), as_begun
        except InputError:
            if config["resume"]:
                raise
        logging.getLogger("dgst").warning(
            f"{folder} holds an unfinished run of another log or other settings. Its checkpoints stay until this one "
            "is whole."
        )
    return Checkpoints(folder, aside, run), config


def _read(place: Path) -> dict[str, Checkpoint]:
    return {path.stem: read_checkpoint(path) for path in sorted(place.glob("*.safetensors"))}


def _matching(saved: dict[str, Checkpoint], run: Config, place: Path) -> dict[str, Checkpoint]:
    for description, _ in saved.values():
        # A key that the checkpoint lacks came with a later release, and does not stand in the way.
        other = {key: was for key, was in description["run"].items() if run.get(key) != was}
        if "log" in other:
            raise InputError(f"{place} is from another log. Repeat the first command, or choose another `out`.")
        if other:
            words = " ".join(f"{key}={json.dumps(was)}" for key, was in other.items()).replace('"', "")
            raise InputError(f"{place} is from other settings. Go on with {words}, or choose another `out`.")
    return saved


def _as_begun(config: Config, saved: dict[str, Checkpoint], given: Collection[str]) -> Config:
    """Return the config as the older release that began the run had it: with its defaults, and later features off."""
    description = min((description for description, _ in saved.values()), key=lambda entry: entry["format"])
    if description["format"] == FORMAT or description["run"].get("model.name") != config["model"]["name"]:
        return config
    before = {f"model.{key.name}": key.default for key in fields(ServiceSettings) if key.default is not MISSING}
    before |= {f"arrivals.{key}": False for key in ("marks", "timetable", "presence")} | description["run"]
    groups = {group: dict(config[group]) for group in ("arrivals", "model")}
    for group, settings in groups.items():
        for key in settings:
            if (name := f"{group}.{key}") in before and name not in given:
                settings[key] = before[name]
    return config | groups
