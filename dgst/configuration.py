"""Compose and check the Hydra configs."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dgst.errors import InputError, positive_number, whole_number

Config = dict[str, Any]  # as Hydra composed it
CONFIG_ERRORS = (HydraException, OmegaConfBaseException)
MOST_COPIES = 10  # in an ensemble: each is validated on a tenth of its own
_LEAST_LIKENESS = 0.6  # of a mistyped key to the one that is offered
_COUNTS = {
    0: "depth adversarial_steps critic_knots modes",
    1: "members generators hidden width embedding components noise window batch_size critic_steps critic_hidden "
    "ensemble critic_window max_epochs patience draws num_nodes",
}
_SWITCHES = "calendar load groups pairs numeric_bins arrival_state recurrent deep_generator warm_start select anchors"
_SWITCHES += " resampling dependence stretch marks presence timetable piles departure_clock near_copies"
_PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")
_MAY_BE_NULL = ("muon_learning_rate", "generator_learning_rate", "ensemble", "adversarial_steps", "batch_size", "stale")
_RANGES = {
    "averaging": 1,
    "dropout": 1,
    "stale": 1,
    "weight_decay": 100,
    "muon_weight_decay": 100,
    "adversarial_weight_decay": 100,
    "slope_penalty": 1e6,
    "sparsity": 1e6,
    "penalty": 1e6,
    "queue_loss": 1e6,
    "crps_weight": 1e6,
}

# Where the jobs of a sweep go. Hydra asks several times, and must always get the same answer.
_SWEEP = f"runs/{time.strftime('%Y%m%d-%H%M%S')}-sweep"
OmegaConf.register_new_resolver("dgst_sweep", lambda out: _SWEEP if out is None else str(out), replace=True)


def _devices_to_ask_for(devices: Any) -> int:
    if devices in ("auto", -1):
        return 1
    return devices if isinstance(devices, int) else max(devices) + 1


def _slurm_gpus(accelerator: str, devices: Any) -> int | None:
    return _devices_to_ask_for(devices) if accelerator in ("cuda", "gpu") else None


def _slurm_tasks(nodes: int, devices: Any) -> int:
    """Return the tasks to ask for on each machine. On one, dgst starts its own processes; on several, Slurm must."""
    return 1 if nodes == 1 else _devices_to_ask_for(devices)


OmegaConf.register_new_resolver("dgst_gpus", _slurm_gpus, replace=True)
OmegaConf.register_new_resolver("dgst_tasks", _slurm_tasks, replace=True)


def compose(name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """Compose the config ``name`` as plain values. This also works inside a caller's own Hydra application."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("dgst.configs", version_base="1.3"):
            return resolved(hydra.compose(name, list(overrides)))
    except CONFIG_ERRORS as error:
        raise explain(error, name, overrides) from error
    finally:
        GlobalHydra.instance().hydra = outer


def training_config(model: str, seed: int, overrides: Sequence[str]) -> Config:
    """Compose and check the config for the arguments of ``dgst.fit``."""
    if isinstance(overrides, str):
        raise InputError(f"overrides must be a list of key=value strings, such as [{overrides!r}].")
    config = compose("train", [f"model={model}", f"seed={whole_number('seed', seed)}", *overrides])
    check_training(config)
    return config


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def flat_defaults(name: str, overrides: Sequence[str] = ()) -> Config:
    """Return the config ``name`` with dotted keys, as they are written on the command line."""

    def flat(config: Config, prefix: str) -> Config:
        dotted: Config = {}
        for key, value in config.items():
            dotted |= flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        return dotted

    return flat(compose(name, overrides), "")


def explain(error: Exception, name: str, overrides: Sequence[str]) -> InputError:
    """Reword Hydra's complaint about the config ``name``, without its search path and its advice to append keys."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, chosen = str(error.missing_cfg_file).rpartition("/")
        return InputError(f"There is no {group} named {chosen!r}. Choose from: {', '.join(error.options)}.")
    first = str(error).strip().splitlines()[0]
    if mistyped := re.match(r"Could not override '([^']+)'", first):
        nearest = _nearest_key(mistyped[1], name, overrides)
        hint = f" Did you mean `{nearest}`?" if nearest else ""
        return InputError(f"`{mistyped[1]}`: there is no such key here.{hint} `dgst {name} --help` lists the keys.")
    return InputError(f"A setting was refused: {first}")


def _nearest_key(mistyped: str, name: str, overrides: Sequence[str]) -> str | None:
    """Find the likest key of the chosen presets. Its last part counts too, so `arrival` finds `data.arrival`."""
    keys = list(flat_defaults(name))
    groups = {key.partition(".")[0] for key in keys if "." in key}
    presets = [word for word in overrides if word.partition("=")[0] in groups and "," not in word]
    with suppress(InputError):
        keys = list(flat_defaults(name, presets))

    def likeness(key: str) -> tuple[float, float]:
        whole = SequenceMatcher(None, mistyped.lower(), key).ratio()
        ends = SequenceMatcher(None, mistyped.lower().rpartition(".")[2], key.rpartition(".")[2]).ratio()
        return max(whole, ends), whole

    nearest = max([*keys, *sorted(groups)], key=likeness)
    return nearest if likeness(nearest)[0] >= _LEAST_LIKENESS else None


def _check_trainer(trainer: Config) -> None:
    devices = trainer["devices"]
    if isinstance(devices, list):
        if not devices or len({whole_number("Each of trainer.devices", device) for device in devices}) < len(devices):
            raise InputError(f"A list in trainer.devices must name each GPU once; found {devices}.")
    elif devices not in ("auto", -1):
        whole_number("trainer.devices, unless it is auto, -1 or a list,", devices, 1)
    if str(trainer.get("precision") or 32) not in _PRECISIONS:
        raise InputError(
            f"trainer.precision must be 32-true, bf16-mixed or 16-mixed; found {trainer['precision']}. The weights "
            "stay in float32, since simulations and saved models need that."
        )


def check_training(config: dict[str, Any]) -> None:
    whole_number("seed", config["seed"])
    for group in ("arrivals", "model", "trainer"):
        for key, value in config[group].items():
            name = f"{group}.{key}"
            if value is None and key in _MAY_BE_NULL:
                continue
            for least, keys in _COUNTS.items():
                if key in keys.split():
                    whole_number(name, value, least)
            if key.endswith("learning_rate") or key == "recency":
                positive_number(name, value)
            if key in _SWITCHES.split() and not isinstance(value, bool):
                raise InputError(f"{name} must be true or false; found {value!r}.")
            if key in _RANGES and not (isinstance(value, int | float) and 0 <= value < _RANGES[key]):
                raise InputError(f"{name} must be at least 0 and below {_RANGES[key]:g}; found {value!r}.")
    _check_trainer(config["trainer"])
    if not isinstance(config["slow_demand"], bool):
        raise InputError(f"slow_demand must be true or false; found {config['slow_demand']!r}.")
    if config["holidays"] is not None and not config["slow_demand"]:
        raise InputError("`holidays` needs the slow demand model. Add slow_demand=true.")
    if config["system"] not in ("auto", "none", "fifo", "shared", None):
        raise InputError(f"system must be auto, none, fifo or shared; found {config['system']!r}.")
    model = config["model"]
    if model["kind"] == "adversarial" and not model["warm_start"] and model["adversarial_steps"] == 0:
        raise InputError("With model.warm_start=false, model.adversarial_steps must be at least 1.")
    if model.get("critic_window", 1) > 1 and not model.get("critic_knots"):
        raise InputError("model.critic_window needs model.critic_knots above 0.")
    if (model.get("ensemble") or 1) > MOST_COPIES:
        raise InputError(f"model.ensemble must be at most {MOST_COPIES}; found {model['ensemble']}.")
