"""The second step: a Wasserstein GAN with gradient penalty teaches the noise generator what customers share."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import uniform
from dgst.nn.noise import NoiseCritic, NoiseGenerator
from dgst.settings import ServiceSettings
from dgst.training.adversarial import BETAS, capped_crps
from dgst.training.real_noise import TABLED_REACH
from dgst.training.stage import Stage, weighted_mean
from dgst.utils.devices import is_fused

_JUDGED = 768  # customers of a batch that the critic scores
_PENALISED = 256  # those of them at which its slope is taken
_VALIDATION_DRAWS = 4
_GENERATOR_RATE, _CRITIC_RATE = 3e-2, 1e-2
_PENALTY = 10.0  # times ``model.penalty``
# Times ``model.slope_penalty``. Eq. 10 leaves slopes below 1 free, so a critic with nothing left to find would push as
# hard as ever. The generator then swings between no dependence and far too much, and may end at either.
_STEEPNESS = 0.01
_SPANS = (30, 300)
_SIGNIFICANCE = 1e-3


class DependenceStage(Stage):
    """The stage of Algorithm 1 on long stretches of the real customers' scores. It takes ``Stage``'s options.

    Batches come from ``Recipe.dependence_data``. Each trains the generator and then the critic.
    """

    stage_name = "adversarial"
    measure = "CRPS of what the critic sees"
    has_one_loss = False
    settings: ServiceSettings

    def __init__(self, network: NoiseGenerator, critic: NoiseCritic, settings: ServiceSettings, **options: Any) -> None:
        super().__init__(network, settings, **{"patience": None} | options)
        self.critic = critic

    def configure_optimizers(self) -> Any:
        return [
            torch.optim.Adam(network.parameters(), rate, betas=BETAS, fused=is_fused(self.device))
            for network, rate in ((self.network, _GENERATOR_RATE), (self.critic, _CRITIC_RATE))
        ]

    def real_view(self, network: NoiseGenerator, batch: Inputs, signs: Tensor | float = 1.0) -> Tensor:
        """Return what the critic sees of the log, shape (steps, sequences, size), with its scores times ``signs``."""
        view = NoiseCritic.view(batch["score"] * signs, batch)
        return view if network.copier is None else torch.cat([view, network.copier.view(batch["target"], batch)], -1)

    def generated_view(self, network: NoiseGenerator, batch: Inputs, signs: Tensor | float = 1.0) -> Tensor:
        noise = network(batch, self.generator)[0]
        view = NoiseCritic.view(self._as_recorded(noise, batch) * signs, batch)
        if network.copier is None:
            return view
        values, _ = network.copier(*_tabled(noise, batch), batch, self.generator)
        return torch.cat([view, network.copier.view(values, batch)], -1)

    def _as_recorded(self, noise: Tensor, batch: Inputs) -> Tensor:
        """Give a generated customer who meets its limit a random score beyond the edge, as a real one has."""
        if "edge_score" not in batch:
            return noise
        level = uniform(noise, 1, self.generator)[..., 0] * ndtr(-batch["edge_score"])
        anywhere = -ndtri(level.clamp(min=1e-5))
        return noise + torch.where(noise > batch["edge_score"], anywhere - noise, 0).detach()

    def views(self, network: NoiseGenerator, batch: Inputs, draws: int) -> Tensor:
        """Return what the critic would see of generated customers, shape (steps, sequences, size, draws)."""
        return torch.stack([self.generated_view(network, batch) for _ in range(draws)], -1)

    def loss(self, network: NoiseGenerator, batch: Inputs) -> Tensor:
        real = self.real_view(network, batch)
        return capped_crps(self.views(network, batch, _VALIDATION_DRAWS), real, real, None).mean(-1)

    def improve(self, batch: Inputs) -> Tensor:
        generator_optimizer, critic_optimizer = self.trainer.optimizers
        # Neighbours show much the same, so a sample of the rows does. Padding is picked only if there is nothing else.
        weight = batch["weight"].flatten()
        rows = torch.multinomial(weight + 1e-12, _JUDGED, replacement=True, generator=self.generator)
        weight = (weight[rows] > 0).float()
        # The generator treats both signs alike, so the critic must gain nothing from the sign of a stretch.
        signs = torch.randn(batch["score"].shape[1], generator=self.generator, device=self.device).sign()
        real = self.real_view(self.network, batch, signs)
        fake = self.generated_view(self.network, batch, signs)
        condition = self.critic.condition(batch)
        real, fake, condition = (tensor.flatten(0, 1).index_select(0, rows) for tensor in (real, fake, condition))
        generator_loss = self.extra_loss(batch) - weighted_mean(self.critic(fake, condition), weight)
        self.descend([generator_optimizer], generator_loss)
        fake = fake.detach()
        distance = weighted_mean(self.critic(real, condition) - self.critic(fake, condition), weight)
        mix = torch.rand(_PENALISED, 1, generator=self.generator, device=self.device)
        between = torch.lerp(fake[:_PENALISED], real[:_PENALISED], mix)
        penalties = self.critic.penalty(between, condition[:_PENALISED], _STEEPNESS * self.settings.slope_penalty)
        penalty = weighted_mean(penalties, weight[:_PENALISED])
        self.descend([critic_optimizer], _PENALTY * self.settings.penalty * penalty - distance)
        # With the same spread on both sides, half the mean distance between a draw and the truth is the CRPS.
        return weighted_mean((fake - real).abs().mean(-1), weight) / 2


def _tabled(noise: Tensor, batch: Inputs) -> tuple[Tensor, Tensor]:
    """Return the durations that ``noise`` gives, by each customer's table of quantiles, and their point masses."""
    steps = batch["quantiles"].shape[-1] - 1
    place = ((noise[..., None] / TABLED_REACH + 1) * (steps / 2)).clamp(0, steps - 1e-3)
    below = place.long()
    low, high = (batch["quantiles"].gather(-1, index) for index in (below, below + 1))
    return torch.lerp(low, high, place - below)[..., 0], batch["pile"].gather(-1, below)[..., 0]


def dependence_of(tensors: Inputs) -> tuple[bool, str]:
    """Test whether the real scores are dependent, by block means or by any key's last score, and say why."""
    scores, back = tensors["score"].numpy(), tensors["back"].numpy()
    tests = []
    for span in (span for span in _SPANS if span <= len(scores)):
        squares = span * scores[: len(scores) // span * span].reshape(-1, span).mean(1) ** 2
        words = f"means of {span} scores vary {squares.mean():.1f} times as much as by chance"
        tests.append((stats.chi2.sf(squares.sum(), len(squares)), words))
    for steps in back.T:
        rows = np.flatnonzero(steps)
        correlation = scores[rows] @ scores[rows - steps[rows]] / max(len(rows), 1)
        words = f"a score's correlation with the last of its kind is {correlation:.2f}"
        tests.append((stats.norm.sf(correlation * len(rows) ** 0.5), words))
    chance, words = min(tests)
    is_dependent = bool(chance < _SIGNIFICANCE)
    return is_dependent, words if is_dependent else f"{words}, which {len(scores):,} rows cannot tell from chance"
