"""Networks as the arrays that the compiled loops take."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dgst.errors import InputError
from dgst.features.features import Features
from dgst.features.inputs import Inputs
from dgst.legacy.loops import Chunk, Members, Recurrence, Scalers
from dgst.nn.blend import Blend, States
from dgst.nn.ensemble import Layer
from dgst.nn.generator import SCALE_OFFSET, Generator
from dgst.nn.laws import uniform
from dgst.nn.likelihood import Likelihood
from dgst.nn.service import Service

Weights = tuple[Tensor, Tensor]  # of a layer, shapes (copies, outputs, inputs) and (copies, outputs)
_UNIT_SCALE = math.log(math.e - 1) - SCALE_OFFSET  # which the generator's softplus turns into 1


def linear_weights(layer: nn.Linear) -> np.ndarray:
    """Shape (in + 1, out), with the bias last."""
    return torch.cat([layer.weight.T, layer.bias[None]]).detach().contiguous().numpy()


def lstm_weights(rnn: nn.LSTM) -> np.ndarray:
    """Shape (in + hidden + 1, gates), with the bias last."""
    from_input, from_hidden, *biases = rnn.parameters()
    return torch.cat([from_input.T, from_hidden.T, (biases[0] + biases[1])[None]]).detach().contiguous().numpy()


def _layers(member: Service) -> list[Weights]:
    """The context's layers, and then all that read the context as one."""

    def head(layer: Layer | None, *if_absent: float) -> Weights:
        if layer is not None:
            return layer.weight.view(member.copies, *layer.weight.shape[-2:]), layer.bias.view(member.copies, -1)
        weight = torch.zeros(member.copies, len(if_absent), member.context.each_width, device="cpu")
        return weight, torch.tensor(if_absent, device="cpu").expand(member.copies, -1)

    def mixture(network: Generator | Likelihood) -> Weights:
        weight, bias = head(network.head)
        if network.anchors is None:
            return weight, bias
        return weight * network.anchors.gain[:, None], bias * network.anchors.gain

    heads = [head(member.never, -math.inf)]
    if isinstance(member, Generator):
        heads += [head(member.rescale, 0.0, _UNIT_SCALE), head(member.from_context), mixture(member)]
    elif isinstance(member, Likelihood) and member.family == "lognormal":
        heads.append(mixture(member))
    else:
        name = member.family if isinstance(member, Likelihood) else type(member).__name__
        raise InputError(f"A {name} model with load inputs cannot be simulated. Train it with model.load=false.")
    weights, biases = zip(*heads, strict=True)
    return [*map(head, member.context.linear_layers()), (torch.cat(weights, 1), torch.cat(biases, 1))]


class PackedBlend:
    """Service networks that see the load, ready for :func:`dgst.legacy.loops.services`."""

    @torch.no_grad()
    def __init__(self, blend: Blend, features: Features) -> None:
        self.blend = blend
        self.loads = features.load_size
        self.layers = [_layers(member) for member in blend]
        self.hidden = max([1, *(member.out.in_features for member in blend if isinstance(member, Generator))])
        self.width = max(bias.shape[1] for layers in self.layers for _, bias in layers)
        self.members = self._empty_members()
        for place, member in enumerate(blend):
            self._pack(place, member)
        mean, deviation, low, high = features.load_arrays
        self.scalers = Scalers(
            load_mean=mean,
            load_deviation=deviation,
            load_low=low,
            load_high=high,
            center=features.center,
            scale=features.scale,
            lowest=features.bounds[0],
            highest=features.bounds[1],
            floor=features.load_values(np.zeros(1))[0],
        )

    def _empty_members(self) -> Members:
        count = len(self.blend)
        copies = max(member.copies for member in self.blend)
        depth = max(map(len, self.layers))
        return Members(
            weights=np.zeros((count, copies, depth, max(self.width, self.loads), self.width), np.float32),
            biases=np.zeros((count, copies, depth, self.width), np.float32),
            sizes=np.zeros((count, depth + 1), int),
            recurrent=np.array([member.recurrent for member in self.blend]),
            generates=np.array([isinstance(member, Generator) for member in self.blend]),
            components=np.zeros(count, int),
            anchors=np.full((count, self.loads), -1),
            cores=np.zeros((count, 2 * self.hidden + 1, 4 * self.hidden), np.float32),
            readouts=np.zeros((count, self.hidden + 1), np.float32),
        )

    def _pack(self, place: int, member: Service) -> None:
        packed = self.members
        for level, (weight, bias) in enumerate(self.layers[place]):
            if level == 0:
                weight = weight[..., member.context.columns["load"]]
            copies, outputs, inputs = weight.shape
            packed.weights[place, :copies, level, :inputs, :outputs] = weight.mT.detach().numpy()
            packed.biases[place, :copies, level, :outputs] = bias.detach().numpy()
            packed.sizes[place, level + 1] = outputs
        if isinstance(member, Generator):
            packed.readouts[place] = linear_weights(member.out)[:, 0]
            packed.components[place] = member.modes
            if member.rnn is not None:
                packed.cores[place] = lstm_weights(member.rnn)
        elif isinstance(member, Likelihood):
            packed.components[place] = member.components
        if isinstance(member, Generator | Likelihood) and member.anchors is not None:
            packed.anchors[place, : len(member.anchors.places)] = member.anchors.places.numpy()

    def recurrence(self, states: States | None, paths: int) -> Recurrence:
        shape = (len(self.blend), paths)
        found = Recurrence(np.zeros((*shape, 2 * self.hidden), np.float32), np.zeros((*shape, self.hidden), np.float32))
        for place, state in enumerate(states or []):
            if state is not None:
                hidden, cell = state
                found.input_and_hidden[place, :, self.hidden :] = hidden[0].numpy()
                found.cells[place] = cell[0].numpy()
        return found

    def chunk(self, rows: np.ndarray, waits: np.ndarray, inputs: Inputs, generator: torch.Generator) -> Chunk:
        like = inputs["state"][..., 0]
        inputs = inputs | {"load": like.new_zeros(*like.shape, self.loads)}
        copies, noise = [], []
        first_sums = like.new_empty(len(self.blend), like.numel(), self.width)
        for member, layers, sums in zip(self.blend, self.layers, first_sums, strict=True):
            own = self._noise(member, like, generator)
            # One uniform number picks the copy, and what is left of it picks the mode.
            level = own[..., 0] * member.copies
            copy = level.long().clamp(max=member.copies - 1)
            own[..., 0] = level - copy
            copies.append(copy)
            joined = member.context.joined(inputs).view(like.numel(), member.copies, -1)
            for place, (weight, bias) in enumerate(zip(*layers[0], strict=True)):
                its = (copy.flatten() == place).nonzero()[:, 0]
                sums[:, : len(bias)].index_copy_(
                    0, its, torch.addmm(bias, joined[:, place].index_select(0, its), weight.T)
                )
            noise.append(own)
        level, coins = uniform(like, 2, generator).movedim(-1, 0).contiguous()
        return Chunk(
            rows=rows,
            waits=waits,
            copies=torch.stack(copies).numpy(),
            first_sums=first_sums.unflatten(1, like.shape).numpy(),
            noise=torch.stack(noise).numpy(),
            picks=self.blend.pick(level).numpy(),
            coins=coins.numpy(),
        )

    def _noise(self, member: Service, like: Tensor, generator: torch.Generator) -> Tensor:
        level, resampled = torch.zeros_like(like)[..., None], torch.full_like(like, torch.nan)[..., None]
        if not isinstance(member, Generator):
            level, other = uniform(like, 2, generator).chunk(2, -1)
            return pad(torch.cat([level, resampled, torch.special.ndtri(other)], -1), (0, self.hidden + 1))
        z = member.draw_noise(like.shape, generator)
        shared = torch.zeros_like(level) if member.rescale is None else member.shared(z[..., :1])
        if member.modes or member.copies > 1:
            level = uniform(like, 1, generator)
        if member.resampling:
            resampled = member.draw_resampled(level, generator)
        return torch.cat([level, resampled, z @ member.out_noise[:, None], shared, member.from_noise(z)], -1)
