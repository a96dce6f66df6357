"""Turn the keys ``trainer.accelerator`` and ``trainer.devices`` into the devices that they mean."""

import copy
from typing import Any, TypeVar

import torch

from dgst.errors import InputError

Network = TypeVar("Network", bound=torch.nn.Module)

CPU = torch.device("cpu")
_NO_MPS = "Apple's MPS has no float64, which the likelihood of arrivals needs. Use the CPU."


def usable_device(name: Any) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise InputError(f'device must be "cpu", "cuda" or the like; found {name!r}.') from error
    if device.type == "mps":
        raise InputError(_NO_MPS)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"There is no device {device}: this machine has {torch.cuda.device_count()} GPUs.")
    return device


def placed(network: Network, device: torch.device) -> Network:
    """Return a network's copy on ``device``. The network itself stays on the CPU, where simulations read it."""
    return network if device == CPU else copy.deepcopy(network).to(device)


def is_fused(device: torch.device) -> bool:
    """Whether torch has kernels on ``device`` that update all weights at once."""
    return device.type in ("cpu", "cuda")


def full_precision(device: torch.device) -> torch.autocast:
    """Keep a block in float32 under mixed precision. The LSTMs need that, since many CPUs have no other kernel."""
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False)


def accelerator(trainer: dict[str, Any]) -> Any:
    """Return the accelerator's name for Lightning, or the description of one of the user's own."""
    name = trainer["accelerator"]
    if name == "mps" or (name == "gpu" and torch.backends.mps.is_available()):
        raise InputError(_NO_MPS)
    if name == "auto":
        return "cuda" if torch.cuda.device_count() else "cpu"
    return "cuda" if name == "gpu" else name


def devices(trainer: dict[str, Any]) -> int | list[int]:
    """Return the number of devices that this machine trains on, or a list of which."""
    asked = trainer["devices"]
    kind = accelerator(trainer)
    if isinstance(asked, list) and kind == "cpu":
        raise InputError("A list in trainer.devices names GPUs. Add trainer=gpu, or give a number of processes.")
    present = torch.cuda.device_count() if kind == "cuda" else 1
    if asked in ("auto", -1):
        asked = max(present, 1)
    needed = max(asked) + 1 if isinstance(asked, list) else asked
    if kind == "cuda" and needed > present:
        raise InputError(f"The trainer settings were refused: they need {needed} GPUs, and this machine has {present}.")
    return asked


def processes_here(trainer: dict[str, Any]) -> int:
    asked = devices(trainer)
    return len(asked) if isinstance(asked, list) else asked
