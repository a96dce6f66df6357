"""The recurrent generator of the noise that customers share, and its critic."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from dgst.nn.copier import COPY_VIEW, Copier
from dgst.nn.critic import gradient_penalty
from dgst.nn.features.inputs import Inputs
from dgst.nn.recurrence import earlier, recurrence
from dgst.utils.devices import full_precision
from dgst.utils.kernels import tight_kernel

_FIRST_TIMES = (8.0, 100.0, 1500.0)  # τ of each key's slow memories before training, in usual gaps
_FIRST_SLOW_WEIGHT = 0.2  # over that of a fast memory
_FIRST_OPENNESS = 2.5  # a logit, at which a fast memory keeps an eighth of itself
_LEAST_FRESH = 1e-7
_GATE_GAIN = 2.0
_SPANS = 5  # of 4, 16, 64, 256 and 1,024 customers
_NEAR = 0.15  # a step in e this small is magnified, or a critic of bounded slope would hardly see near copies
MEMORIES = len(_FIRST_TIMES) + 1  # for each key; the last is the fast one


def gap_inputs(inputs: Inputs) -> Tensor:
    """Return the time since each key's last customer and whether that came just now: (steps, sequences, 2 × keys)."""
    return torch.cat([inputs["gaps"].log().clamp(-9, 9) / 3, (inputs["back"] == 1).float()], -1)


class NoiseGenerator(nn.Module):
    """Gives each customer a standard normal e that depends on those of earlier customers.

    A customer's duration is the quantile of its own distribution at Φ(e), so this network cannot spoil that
    distribution. Each *key*, such as the group or one user, has a few memories. Its next customer renews them with
    fresh noise z:

        m ← a · m + √(1 − a²) · z

    A slow memory has a = exp(−gap / τ). The fast one takes a from a small network of the gaps, the arrival state and
    more noise, so a job can be much like the last or unrelated to it. e is a sum of the memories with unit norm.

    Args:
        keys: How many each customer has.
        state_size: That of the arrival state, or 0 not to see it.
        hidden: The size of the small network.
        copier: What makes near copies of the durations afterwards, if the log has any.
    """

    def __init__(self, keys: int, state_size: int, hidden: int, copier: Copier | None = None) -> None:
        super().__init__()
        self.copier = copier
        self.log_times = nn.Parameter(torch.tensor(_FIRST_TIMES).log().repeat(keys, 1))
        self.log_weights = nn.Parameter(torch.tensor([_FIRST_SLOW_WEIGHT] * (MEMORIES - 1) + [1]).log().repeat(keys, 1))
        self.from_gaps = nn.Linear(2 * keys + 1, hidden)
        self.from_state = nn.Linear(state_size, hidden, bias=False) if state_size else None
        self.gate = nn.Linear(hidden, keys)
        nn.init.constant_(self.gate.bias, _FIRST_OPENNESS / _GATE_GAIN)

    @property
    def weights(self) -> Tensor:
        """The weight of each memory in the noise e, shape (keys, MEMORIES)."""
        return (2 * self.log_weights).flatten().softmax(0).sqrt().view_as(self.log_weights)

    def forward(self, inputs: Inputs, generator: torch.Generator, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Draw the noise e, shape (steps, sequences), with the memories after each customer, (..., keys, MEMORIES).

        Args:
            inputs: ``gaps``, ``back`` and ``state``.
            start: Shaped as the memories. Where ``back`` is 0, those that the key had before. Random by default.
        """
        gaps, back = inputs["gaps"], inputs["back"]
        with full_precision(gaps.device):
            fast, z = self._draw(inputs, generator)
            slow = (-gaps[..., None] * self.rates).clamp(min=-30).exp()
            keep = torch.cat([slow, fast[..., None]], -1).flatten(1, 2)
            fresh = (1 - keep * keep).clamp(min=_LEAST_FRESH).sqrt() * z.flatten(1, 2)
            start = torch.randn(z.shape, generator=generator, device=z.device) if start is None else start
            memories = recurrence(keep, fresh, back.flatten(1), start.flatten(1, 2)).view(z.shape)
            return memories.flatten(2) @ self.weights.flatten(), memories

    @torch.no_grad()
    def renew(self, inputs: Inputs, generator: torch.Generator, memories: Tensor, chains: np.ndarray) -> Tensor:
        """Draw the noise e for one sequence as ``forward`` does, but far faster and with no gradient.

        Args:
            memories: Shape (any, MEMORIES). They are renewed in place.
            chains: Shape (steps, keys): each customer's rows of ``memories``.
        """
        fast, z = self._draw(inputs, generator)
        slow = (inputs["gaps"][:, 0].T[:, None] * -self.rates[..., None]).clamp_(min=-30).exp_()
        noise = torch.empty(len(chains), 1, device="cpu")
        arrays = (tensor.contiguous().numpy() for tensor in (slow, fast[:, 0], z[:, 0], self.weights, memories, noise))
        _renew(chains, *arrays)
        return noise

    @property
    def rates(self) -> Tensor:
        """The rate 1 / τ at which each slow memory fades."""
        return (-self.log_times).exp()

    def _draw(self, inputs: Inputs, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw the share a that each fast memory keeps, shape (steps, sequences, keys), and every memory's z."""
        gaps = inputs["gaps"]
        gate_noise = torch.randn((*gaps.shape[:2], 1), generator=generator, device=gaps.device)
        units = self.from_gaps(torch.cat([gap_inputs(inputs), gate_noise], -1))
        if self.from_state is not None:
            units = units + self.from_state(inputs["state"])
        angle = math.pi / 2 * (_GATE_GAIN * self.gate(units.relu())).sigmoid()
        return angle.cos(), torch.randn((*gaps.shape, MEMORIES), generator=generator, device=gaps.device)


@tight_kernel
def _renew(
    chains: np.ndarray,
    slow: np.ndarray,
    fast: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    memories: np.ndarray,
    noise: np.ndarray,
) -> None:
    for row in range(len(chains)):
        total = np.float32(0)
        for key in range(chains.shape[1]):
            chain = chains[row, key]
            for place in range(MEMORIES):
                keep = slow[key, place, row] if place < MEMORIES - 1 else fast[row, key]
                fresh = np.sqrt(max(np.float32(1) - keep * keep, np.float32(_LEAST_FRESH)))
                memories[chain, place] = keep * memories[chain, place] + fresh * z[row, key, place]
                total += weights[key, place] * memories[chain, place]
        noise[row, 0] = total


class NoiseCritic(nn.Module):
    """Scores how a customer's e goes with those before it. It is feed-forward, so it has a double backward anywhere.

    Args:
        keys: How many each customer has.
        hidden: The size of its layers.
        has_copies: Whether it also sees ``Copier.view``.
    """

    def __init__(self, keys: int, hidden: int, has_copies: bool = False) -> None:
        super().__init__()
        self.seen = 1 + _SPANS + 5 * keys + COPY_VIEW * has_copies  # the size of its view
        size = 2 * self.seen + 2 * keys + 1  # the view, its absolute value, and the condition
        self.layers = nn.Sequential(
            nn.Linear(size, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, 1)
        )

    @staticmethod
    def view(noise: Tensor, inputs: Inputs) -> Tensor:
        """Return what the critic sees of the noise e, from shape (steps, sequences) to (steps, sequences, size).

        That is e, its means over the last few spans, and for each key the last e and the mean of all earlier ones,
        with the step from each.
        """
        noise = noise[..., None]
        back = inputs["back"].long()
        counts = torch.minimum(inputs["position"][..., None] + 1, 4 ** torch.arange(1, _SPANS + 1, device=back.device))
        totals = noise.cumsum(0)
        sums = totals - earlier((totals - noise).expand_as(counts), counts - 1)
        by_key = noise.expand_as(back)
        last = earlier(by_key, back)
        both = torch.stack([by_key, torch.ones_like(by_key)], -1).flatten(1, 2)
        total, count = recurrence(torch.ones_like(both), both, back.flatten(1)).view(*back.shape, 2).unbind(-1)
        usual = (total - noise) / count
        nearness = ((noise - last) / _NEAR).tanh() / 2
        # Between the scale of a mean, on which long spans would vanish, and that on which they would swamp the rest.
        return torch.cat(
            [noise, sums / counts**0.75, last * (back > 0), noise - last, usual, noise - usual, nearness], -1
        )

    @staticmethod
    def condition(inputs: Inputs) -> Tensor:
        """Return what the critic knows of each customer besides the noise, shape (steps, sequences, size)."""
        return torch.cat([gap_inputs(inputs), inputs["position"][..., None].float().log1p() / 5], -1)

    def forward(self, view: Tensor, condition: Tensor) -> Tensor:
        """Return a score for each customer, which is high for real ones."""
        view = nn.functional.pad(view, (0, self.seen - view.shape[-1]))  # a view of e alone shows no copies
        return self.layers(torch.cat([view, view.abs(), condition], -1))[..., 0].float()

    def penalty(self, view: Tensor, condition: Tensor, steepness: float = 0.0) -> Tensor:
        """Compute the ``gradient_penalty`` of the slope at each row of ``view``."""
        view = view.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self(view, condition).sum(), view, create_graph=True)
        return gradient_penalty(slope.norm(dim=-1), steepness)
