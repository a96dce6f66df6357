"""Scheduling policies, which score each class from the queue lengths. A server splits its effort by their softmax."""

import os
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dgst.control.networks import ControlledNetwork
from dgst.errors import InputError, whole_number
from dgst.model.saving import read_folder, write_folder
from dgst.utils.seeds import seeded

RULES = ("cmu", "maxweight", "maxpressure")
NAMES = (*RULES, *(f"soft-{rule}" for rule in RULES), "neural")
Layers = list[tuple[Tensor, Tensor]]
_QUEUE_SCALE = 0.1


class Policy(nn.Module):
    """A scheduling rule, and perhaps buffer sizes, for a network. It is made by ``policy``, ``train`` or ``load``.

    Attributes:
        sizes: Each class's buffer size, ``inf`` for none; or None if every job is admitted.
        curve: The cost of each episode of its training.
    """

    def __init__(self, name: str, classes: int | None, hidden: list[int]) -> None:
        super().__init__()
        self.name, self.classes, self.hidden = name, classes, hidden
        self.sizes: Tensor | None = None
        self.curve: list[float] = []
        count = classes or 0
        shapes: list[tuple[int, ...]] = [(count,)] if name.startswith("soft") else []
        if name == "neural":
            shapes = [shape for pair in pairwise([count, *hidden, count]) for shape in (pair, pair[1:])]
        self.weights = nn.ParameterList(torch.zeros(shape, dtype=torch.float64, device="cpu") for shape in shapes)

    def __repr__(self) -> str:
        return f"Policy({self.name!r}{'' if self.sizes is None else f', buffers {self.sizes.tolist()}'})"

    def layers(self, network: ControlledNetwork, device: Any = "cpu") -> Layers:
        """Return the perceptron that computes the scores, as weights of shape (in, out) and biases."""
        if self.classes not in (None, len(network)):
            raise InputError(f"The policy is for {self.classes} classes, but the network has {len(network)}.")
        weights = [each.to(device) for each in self.weights]
        if self.name == "neural":
            return list(zip([_QUEUE_SCALE * weights[0], *weights[2::2]], weights[1::2], strict=True))
        speed, holding, routing = (
            torch.tensor(each, device=device) for each in (network.speed, network.holding, network.routing)
        )
        theta = weights[0] if weights else holding
        if self.name.endswith("cmu"):
            return [(0 * routing, theta * speed)]
        pressure = theta[:, None] * routing.T if self.name.endswith("pressure") else 0
        return [((theta.diag() - pressure) * speed, 0 * speed)]

    def forward(self, network: ControlledNetwork, queues: Any) -> Tensor:
        """Return the share of its server's effort that each class gets, for queue lengths of shape (..., classes)."""
        x = torch.as_tensor(queues, dtype=torch.float64, device=getattr(queues, "device", "cpu"))
        if x.shape[-1:] != (len(network),):
            raise InputError(f"queues must have shape (..., {len(network)}); found {tuple(x.shape)}.")
        return shares(network, self.layers(network, x.device), x, self.name in RULES)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder ``path``, whole or not at all."""
        description = {"name": self.name, "classes": self.classes, "hidden": self.hidden, "curve": self.curve}
        sizes = {} if self.sizes is None else {"sizes": self.sizes}
        write_folder(Path(path).expanduser(), "policy", description, self.state_dict() | sizes)


def shares(network: ControlledNetwork, layers: Layers, x: Tensor, greedy: bool = False) -> Tensor:
    """Compute the work-conserving softmax over each server's classes that have a job. Greedy ties go to the lowest."""
    scores = x
    for place, (weight, bias) in enumerate(layers):
        scores = (scores.relu() if place else scores) @ weight + bias
    server = torch.tensor(network.server, device=x.device)
    allowed = (server == torch.arange(len(network.servers), device=x.device)[:, None]) & (x[..., None, :] > 0.5)
    rows = torch.where(allowed, scores[..., None, :], -1e300)
    effort = nn.functional.one_hot(rows.argmax(-1), len(network)).double() if greedy else rows.softmax(-1)
    return (effort * allowed).sum(-2)


def policy(
    name: str,
    network: ControlledNetwork | None = None,
    *,
    theta: Any = None,
    buffers: Any = None,
    hidden: Any = (32, 32),
    seed: int = 0,
) -> Policy:
    """Return a fixed rule, or an untrained policy for ``network``.

    Args:
        name: cmu, maxweight or maxpressure; one of those after "soft-"; or neural.
        theta: A soft rule's weight for each class, in place of the holding cost.
        buffers: The most jobs that each class admits; ``inf`` for no limit.
        hidden: The widths of the neural policy's hidden layers.
    """
    if name not in NAMES:
        raise InputError(f"There is no policy {name!r}. Choose from: {', '.join(NAMES)}.")
    if name not in RULES and network is None:
        raise InputError(f"The policy {name} has weights for each class, so it needs its network.")
    if theta is not None and not name.startswith("soft"):
        raise InputError("Only the soft rules take `theta`.")
    widths = [whole_number("hidden", width, 1) for width in (hidden if isinstance(hidden, list | tuple) else [hidden])]
    made = Policy(name, None if network is None or name in RULES else len(network), widths if name == "neural" else [])
    generator = seeded(whole_number("seed", seed), "policy")
    with torch.no_grad():
        if name == "neural":
            for weight, bias in zip(list(made.weights)[:-2:2], list(made.weights)[1:-1:2], strict=True):
                weight.normal_(0, (2 / len(weight)) ** 0.5, generator=generator)
                bias.normal_(0, 0.3, generator=generator)
        elif network is not None and name not in RULES:
            made.weights[0].copy_(_vector("theta", network.holding if theta is None else theta, len(network)))
    if buffers is not None:
        made.sizes = _vector("buffers", buffers, None if network is None else len(network))
        if not ((made.sizes >= 0) & (made.sizes == made.sizes.round())).all():
            raise InputError(f"buffers must be whole numbers of at least 0, or inf; found {buffers!r}.")
        made.classes = len(made.sizes)
    return made


def _vector(name: str, values: Any, count: int | None) -> Tensor:
    try:
        vector = torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten()
        return vector.expand(count or len(vector)).clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must have one number for each class; found {values!r}.") from error


def load(path: str | os.PathLike[str]) -> Policy:
    """Open a saved policy from its folder, or from the run folder above it."""
    description, weights = read_folder(Path(path).expanduser(), "policy")
    try:
        if description["name"] not in NAMES:
            raise ValueError
        loaded = Policy(description["name"], description["classes"], description["hidden"])
        loaded.curve, loaded.sizes = description["curve"], weights.pop("sizes", None)
        loaded.load_state_dict(weights)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The policy at {path} is damaged: its description does not fit its weights.") from error
    return loaded
