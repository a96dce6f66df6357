"""The generator's stages: a warm start on CRPS, and Algorithm 1."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dgst.features.inputs import Inputs
from dgst.nn.critic import Critic
from dgst.nn.generator import Generator
from dgst.nn.laws import uniform
from dgst.settings import ServiceSettings
from dgst.training.stage import Stage, weighted_mean

_VALIDATION_DRAWS = 24
_WIDTH = 1.4  # the deviation of z in the warm start
_SOFTEN = 0.004  # bounds the weight of the most extreme levels
_WIDEST_NOISE = 4
_BETAS = (0.5, 0.9)  # of Adam, as usual with a gradient penalty


def capped_crps(draws: Tensor, target: Tensor, limit: Tensor, never: Tensor | None) -> Tensor:
    """The unbiased ensemble CRPS of ``draws``, shape (..., k), which are already capped at ``limit``.

    With probability ``never`` the draw is the limit itself. That part is exact, and so has a gradient.
    """
    count = draws.shape[-1]
    miss = (draws - target[..., None]).abs().mean(-1)
    ranks = torch.arange(1 - count, count, 2, device=draws.device, dtype=draws.dtype)
    half_spread = draws.sort(-1).values @ ranks / (count * (count - 1))
    if never is None:
        return miss - half_spread
    served = 1 - never
    between = never * served * (limit - draws.mean(-1))
    return served * miss + never * (limit - target) - served**2 * half_spread - between


class _GeneratorStage(Stage):
    measure = "standardised log-CRPS"
    settings: ServiceSettings
    queue_loss: Callable[[Generator, torch.Generator], Tensor] | None = None

    def extra_loss(self, batch: Inputs) -> Tensor | float:
        return self.settings.queue_loss * self.queue_loss(self.network, self.generator) if self.queue_loss else 0.0

    def generate(self, network: Generator, batch: Inputs, draws: int) -> tuple[Tensor, Tensor | None]:
        """Draws capped at the end of observation, as the log's own durations are, and the chance of never."""
        context = network.context(batch)
        values, self.state = network.served(batch, context, draws, self.generator, self.carried(batch))
        logit = network.never_logit(context)
        return torch.minimum(values, batch["limit"][..., None]), None if logit is None else logit.sigmoid()

    def loss(self, network: Generator, batch: Inputs) -> Tensor:
        values, never = self.generate(network, batch, _VALIDATION_DRAWS)
        return capped_crps(values, batch["target"], batch["limit"], never)


class WarmStart(_GeneratorStage):
    """CRPS in its quantile form: the draw for noise z is scored as the quantile at level Φ(z).

    It is a proper score, and converges far sooner than the adversarial game. Plain CRPS hardly feels the tails, so
    the gradient is that of a weighted one, which is proper too: z is drawn wider, and extreme levels count more.
    """

    stage_name = "warm start"

    def improve(self, batch: Inputs) -> Tensor:
        network = self.network
        target, limit = batch["target"][..., None], batch["limit"][..., None]
        context = network.context(batch)
        logit = network.never_logit(context)
        draws = self.settings.draws
        # Where some are never served the far tail is unseen anyway, and their share needs the plain score.
        width = _WIDTH if logit is None else 1.0
        even = (uniform(context[..., 0], draws, self.generator) + torch.arange(draws, device=self.device)) / draws
        first = (width * torch.special.ndtri(even.clamp(max=1 - 1e-6))).clamp(-_WIDEST_NOISE, _WIDEST_NOISE)
        z = torch.randn(*first.shape, network.noise, generator=self.generator, device=self.device)
        z[..., 0] = first
        values, self.state = network(context, z, self.carried(batch))
        miss = target - torch.minimum(values, limit)
        level = torch.special.ndtr(first)
        if logit is None:
            loss = 2 * miss * (level - (miss < 0).float())
            crps = loss * width * torch.exp(-(first**2) * (1 - width**-2) / 2)
            loss = loss * (4 * level * (1 - level) + _SOFTEN).rsqrt()
        else:
            never = logit.sigmoid()[..., None]
            loss = 2 * miss * ((1 - never) * level - (miss < 0).float())
            crps = loss = (1 - never) * loss + never**2 * (limit - target)
        self.descend(
            self.trainer.optimizers,
            weighted_mean(loss.mean(-1), batch["weight"]) + self.prior() + self.extra_loss(batch),
        )
        return weighted_mean(crps.mean(-1), batch["weight"])


class Adversarial(_GeneratorStage):
    """Algorithm 1, with the penalty at the interpolated sample as in Eq. 10. It takes :class:`Stage`'s options."""

    stage_name = "adversarial"

    def __init__(self, network: Generator, critic: Critic, settings: ServiceSettings, **options: Any) -> None:
        super().__init__(network, settings, **options)
        self.critic = critic

    def configure_optimizers(self) -> Any:
        rates = (self.settings.generator_learning_rate, self.settings.critic_learning_rate)
        return [
            torch.optim.Adam(network.parameters(), rate, betas=_BETAS, fused=True)
            for network, rate in zip((self.network, self.critic), rates, strict=True)
        ]

    def improve(self, batch: Inputs) -> Tensor:
        generator_optimizer, critic_optimizer = self.trainer.optimizers
        steps = self.settings.critic_steps
        weight = batch["weight"]
        # The generator stands still while the critic learns, so one pass makes the draws of all these steps.
        values, never = self.generate(self.network, batch, max(steps, self.settings.draws, 2))
        for step in range(steps):
            self.descend([critic_optimizer], self.critic_loss(batch, values[..., step].detach(), never))
        with torch.no_grad():
            context = self.critic.context(batch)
        score = self.critic(values, context).mean(-1)
        if never is not None:
            score = (1 - never) * score + never * self.critic(batch["limit"][..., None], context)[..., 0]
        crps = weighted_mean(capped_crps(values, batch["target"], batch["limit"], never), weight)
        self.descend(
            [generator_optimizer],
            self.settings.crps_weight * crps - weighted_mean(score, weight) + self.extra_loss(batch),
        )
        return crps

    def critic_loss(self, batch: Inputs, fake: Tensor, never: Tensor | None) -> Tensor:
        real = batch["target"]
        mix, coin = torch.rand(2, *real.shape, generator=self.generator, device=real.device)
        if never is not None:
            fake = torch.where(coin < never, batch["limit"], fake)
        context = self.critic.context(batch)
        fake_score, real_score = self.critic(torch.stack([fake, real], -1), context).unbind(-1)
        penalty = self.critic.penalty(torch.lerp(fake, real, mix)[..., None], context)[..., 0]
        return weighted_mean(fake_score - real_score + self.settings.penalty * penalty, batch["weight"])
