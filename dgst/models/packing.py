"""Networks as the arrays that ``kernels.futures`` takes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from dgst.errors import InputError
from dgst.kernels.load import ANCHORS
from dgst.models.blend import Blend
from dgst.models.generator import Generator
from dgst.models.inputs import Inputs
from dgst.models.laws import uniform

_UNIT_SCALE = math.log(math.e - 1) - 0.5  # which the generator's softplus turns into 1


def linear_weights(layer: nn.Linear) -> np.ndarray:
    """Shape (in + 1, out), with the bias last."""
    return torch.cat([layer.weight.T, layer.bias[None]]).detach().contiguous().numpy()


def lstm_weights(rnn: nn.LSTM) -> np.ndarray:
    """Shape (in + hidden + 1, gates), with the bias last."""
    from_input, from_hidden, *biases = rnn.parameters()
    return torch.cat([from_input.T, from_hidden.T, (biases[0] + biases[1])[None]]).detach().contiguous().numpy()


def _layers(member: Any) -> list[tuple[Tensor, Tensor]]:
    """The context's layers, and then all that read the context as one."""

    def constant(*values: float) -> tuple[Tensor, Tensor]:
        return torch.zeros(len(values), member.context.width, device="cpu"), torch.tensor(values, device="cpu")

    def of(layer: Any, *absent: float) -> tuple[Tensor, Tensor]:
        return constant(*absent) if layer is None else (layer.weight, layer.bias)

    if isinstance(member, Generator):
        heads = [of(member.rescale, 0.0, _UNIT_SCALE), of(member.from_context)]
    elif member.family == "lognormal":
        heads = [(member.head.weight * member.pace[:, None], member.head.bias * member.pace)]
    else:
        raise InputError(
            f"A {member.family} model with load inputs cannot be simulated. Train it with model.load=false."
        )
    weights, biases = zip(of(member.never, -math.inf), *heads, strict=True)
    return [*(of(layer) for layer in member.context.layers[::2]), (torch.cat(weights), torch.cat(biases))]


class PackedBlend:
    """Service networks that see ``loads`` load inputs."""

    @torch.no_grad()
    def __init__(self, blend: Blend, loads: int) -> None:
        self.blend, self.loads, self.members = blend, loads, list[Any](blend.members)
        self.layers = [_layers(member) for member in self.members]
        self.hidden = max([1, *(each.out.in_features for each in self.members if isinstance(each, Generator))])
        count, depth, size = len(self.members), max(map(len, self.layers)), self.hidden
        self.width = max(len(bias) for layers in self.layers for _, bias in layers)
        weights = np.zeros((count, depth, max(self.width, loads), self.width), np.float32)
        biases, sizes = np.zeros((count, depth, self.width), np.float32), np.zeros((count, depth + 1), int)
        cores, readouts = np.zeros((count, 2 * size + 1, 4 * size), np.float32), np.zeros((count, size + 1), np.float32)
        for place, (member, layers) in enumerate(zip(self.members, self.layers, strict=True)):
            last = 1 + member.context.shared  # the load inputs end there
            for level, (weight, bias) in enumerate(layers):
                weight = weight if level else weight[:, last - loads : last]
                weights[place, level, : weight.shape[1], : len(bias)] = weight.T.detach().numpy()
                biases[place, level, : len(bias)], sizes[place, level + 1] = bias.detach().numpy(), len(bias)
            if isinstance(member, Generator):
                readouts[place] = linear_weights(member.out)[:, 0]
                cores[place] = 0 if member.rnn is None else lstm_weights(member.rnn)
        recurrent = np.array([member.recurrent for member in self.members])
        components = np.array(
            [0 if isinstance(each, Generator) else each.head.out_features // 3 for each in self.members]
        )
        anchors = np.full((count, len(ANCHORS)), -1)
        for places, member in zip(anchors, self.members, strict=True):
            if not isinstance(member, Generator):
                places[: len(member.anchors)] = member.anchors.numpy()
        self.arrays = (weights, biases, sizes, recurrent, components, anchors, cores, readouts)

    def state(self, states: list[Any] | None, paths: int) -> tuple[np.ndarray, np.ndarray]:
        boths, cells = (np.zeros((len(self.members), paths, parts * self.hidden), np.float32) for parts in (2, 1))
        for place, state in enumerate(states or []):
            if state is not None:
                boths[place, :, self.hidden :], cells[place] = state[0][0].numpy(), state[1][0].numpy()
        return boths, cells

    def chunk(self, inputs: Inputs, generator: torch.Generator) -> tuple[np.ndarray, ...]:
        """Each member's first sums without the load and its noise, then whose draw counts, and the coin for never."""
        like = inputs["state"][..., 0]
        inputs, fixed, noise = inputs | {"load": like.new_zeros(*like.shape, self.loads)}, [], []
        for member, layers in zip(self.members, self.layers, strict=True):
            fixed.append(pad(linear(member.context.joined(inputs), *layers[0]), (0, self.width - len(layers[0][1]))))
            if isinstance(member, Generator):
                z = member.draw_noise(like.shape, generator)
                shared = 0 * z[..., :1] if member.rescale is None else member.shared(z[..., :1])
                noise.append(torch.cat([z @ member.out_noise[:, None], shared, member.from_noise(z)], -1))
            else:
                level, other = uniform(like, 2, generator).chunk(2, -1)
                noise.append(pad(torch.cat([level, torch.special.ndtri(other)], -1), (0, self.hidden)))
        pick, coin = uniform(like, 2, generator).movedim(-1, 0).contiguous()
        picks = torch.searchsorted(self.blend.weights.cumsum(0)[:-1], pick)
        return tuple(each.numpy() for each in (torch.stack(fixed), torch.stack(noise), picks, coin))
