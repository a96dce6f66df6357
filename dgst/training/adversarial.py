"""The stages that train the generator of durations: by proper scores, and by Algorithm 1."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgst.nn.critic import Critic
from dgst.nn.features.inputs import Inputs
from dgst.nn.generator import Generator
from dgst.nn.laws import uniform
from dgst.nn.service import Service
from dgst.settings import ServiceSettings
from dgst.training.stage import Stage, weighted_mean
from dgst.utils.devices import is_fused

_VALIDATION_DRAWS = 24
_WIDTH = 1.4  # the deviation of z in the warm start
_SOFTEN = 0.004  # bounds the weight of the most extreme levels
_WIDEST_NOISE = 4
BETAS = (0.5, 0.99)  # of Adam: little momentum, as the opponent keeps moving


def capped_crps(draws: Tensor, target: Tensor, limit: Tensor, never: Tensor | None) -> Tensor:
    """Compute the unbiased ensemble CRPS of ``draws``, shape (..., k), which are already capped at ``limit``.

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


class DrawsStage(Stage):
    """A stage that trains any network whose draws have gradients, on their CRPS."""

    stage_name = "distribution"
    measure = "standardised log-CRPS"

    def loss(self, network: Service, batch: Inputs) -> Tensor:
        context = network.context(batch)
        values, self.state = network.served(batch, context, _VALIDATION_DRAWS, self.generator, self.carried(batch))
        values = torch.minimum(values, batch["limit"][..., None])
        return capped_crps(values, batch["target"], batch["limit"], network.never_chance(batch, context))


class _GeneratorStage(Stage):
    measure = "standardised log-CRPS"
    settings: ServiceSettings
    queue_loss: Callable[[Generator, torch.Generator], Tensor] | None = None

    def extra_loss(self, batch: Inputs) -> Tensor | float:
        return self.settings.queue_loss * self.queue_loss(self.network, self.generator) if self.queue_loss else 0.0

    def generate(
        self, network: Generator, batch: Inputs, context: Tensor, z: Tensor, validating: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Return the draws for the noise ``z``, and the chance of never being served.

        In an ensemble, a row is validated by the copy that holds it out, and trains one of the others.
        """
        if network.copies > 1:
            holder = batch["holder"]
            other = network.draw_copies(holder.shape, self.generator)
            other = torch.where(other == holder, (other + 1) % network.copies, other)
            batch = batch | {"copy": holder.clamp(min=0) if validating else other}
        values, self.state = network.given(z, batch, context, self.generator, self.carried(batch))
        return values, network.never_chance(batch, context)

    def weights(self, batch: Inputs) -> Tensor:
        """Return each row's weight for each copy, (steps, sequences, copies). It is 0 where that copy is validated."""
        weight = batch["weight"][..., None]
        copies = self.network.copies
        if copies == 1:
            return weight
        return weight * (batch["holder"][..., None] != torch.arange(copies, device=self.device))

    def modes_loss(self, batch: Inputs, context: Tensor) -> Tensor | float:
        """Return the modes' negative log-likelihood as normal laws. A draw has no gradient for its mode's chance."""
        likelihood = self.network.modes_likelihood(batch, context)
        return 0.0 if likelihood is None else -weighted_mean(likelihood, self.weights(batch))

    def loss(self, network: Generator, batch: Inputs) -> Tensor:
        z = network.draw_noise((*batch["target"].shape, _VALIDATION_DRAWS), self.generator)
        values, never = self.generate(network, batch, network.context(batch), z, validating=True)
        values = torch.minimum(values, batch["limit"][..., None])  # as the log's own durations are
        scores = capped_crps(values, batch["target"], batch["limit"], never)
        if self.settings.critic_window > 1:
            # Each customer's own score is blind to serial dependence. That of the step from the last one is not.
            change = batch["target"].diff(dim=0)
            scores[1:] += capped_crps(values.diff(dim=0), change, change, None)
        return scores


class DistributionStage(_GeneratorStage):
    """A stage that learns each customer's distribution by proper scores: CRPS, and the likelihood of any modes."""

    stage_name = "distribution"

    def improve(self, batch: Inputs) -> Tensor:
        context = self.network.context(batch)
        if self.network.modes:
            z = self.network.draw_noise((*batch["weight"].shape, max(self.settings.draws, 2)), self.generator)
            values, never = self.generate(self.network, batch, context, z)
            values = torch.minimum(values, batch["limit"][..., None])
            crps = weighted_mean(capped_crps(values, batch["target"], batch["limit"], never), batch["weight"])
            loss = self.modes_loss(batch, context) + crps
        else:
            loss, crps = self._quantile_loss(batch, context)
        self.descend(self.trainer.optimizers, loss + self.prior() + self.extra_loss(batch))
        return crps

    def _quantile_loss(self, batch: Inputs, context: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted and the unweighted CRPS, scoring the draw for noise z as the quantile at Φ(z).

        Unweighted CRPS hardly feels the tails. The weighted one is proper too: z is drawn wider, and extreme levels
        count more.
        """
        network = self.network
        target, limit = batch["target"][..., None, None], batch["limit"][..., None, None]
        parameters = network.parameters_of(context)
        logits = network.never_logits(context)
        draws = self.settings.draws
        # Where some are never served the far tail is censored anyway, and their share needs the unweighted score.
        width = _WIDTH if logits is None else 1.0
        even = (uniform(parameters[..., 0], draws, self.generator) + torch.arange(draws, device=self.device)) / draws
        first = (width * torch.special.ndtri(even.clamp(max=1 - 1e-6))).clamp(-_WIDEST_NOISE, _WIDEST_NOISE)
        others = torch.randn(*first.shape, network.noise - 1, generator=self.generator, device=self.device)
        values, self.state = network(parameters, torch.cat([first[..., None], others], -1), self.carried(batch))
        miss = target - torch.minimum(values, limit)
        level = torch.special.ndtr(first)
        if logits is None:
            loss = 2 * miss * (level - (miss < 0).float())
            crps = loss * width * torch.exp(-(first**2) * (1 - width**-2) / 2)
            loss = loss * (4 * level * (1 - level) + _SOFTEN).rsqrt()
        else:
            never = logits.sigmoid()[..., None]
            loss = 2 * miss * ((1 - never) * level - (miss < 0).float())
            crps = loss = (1 - never) * loss + never**2 * (limit - target)
        weights = self.weights(batch)
        return weighted_mean(loss.mean(-1), weights), weighted_mean(crps.mean(-1), weights)


class WarmStart(DistributionStage):
    """A ``DistributionStage`` that runs before ``Adversarial``, which alone would converge far later."""

    stage_name = "warm start"


class Adversarial(_GeneratorStage):
    """The stage of Algorithm 1, with Eq. 10's penalty at the interpolated sample. It takes ``Stage``'s options.

    Every batch trains the critic, and every ``critic_steps``-th trains the generator first. A critic that had just
    learned from the same rows would pull each draw towards its row's own duration.
    """

    stage_name = "adversarial"
    has_one_loss = False

    def __init__(self, network: Generator, critic: Critic, settings: ServiceSettings, **options: Any) -> None:
        super().__init__(network, settings, **options)
        self.critic = critic

    def configure_optimizers(self) -> Any:
        rates: Any = (self.settings.generator_learning_rate, self.settings.critic_learning_rate)
        decay = self.settings.adversarial_weight_decay
        return [
            torch.optim.AdamW(network.parameters(), rate, betas=BETAS, weight_decay=decay, fused=is_fused(self.device))
            for network, rate in zip((self.network, self.critic), rates, strict=True)
        ]

    def improve(self, batch: Inputs) -> Tensor:
        generator_optimizer, critic_optimizer = self.trainer.optimizers
        weight = batch["weight"]
        is_generator_s_turn = (self.progress.steps + 1) % self.settings.critic_steps == 0
        with torch.set_grad_enabled(is_generator_s_turn):
            z = self.network.draw_noise((*weight.shape, max(self.settings.draws, 2)), self.generator)
            generator_context = self.network.context(batch)
            values, never = self.generate(self.network, batch, generator_context, pad(z, (0, 0, 0, 1)))
            centre = values[..., -1:].detach()  # of the added z = 0
            values = torch.minimum(values[..., :-1], batch["limit"][..., None])
            crps = weighted_mean(capped_crps(values, batch["target"], batch["limit"], never), weight)
        critic_context = self.critic.condition(batch, centre)
        if is_generator_s_turn:
            score = self.critic(values, critic_context.detach()).mean(-1)
            if never is not None:
                never_score = self.critic(batch["limit"][..., None], critic_context.detach())[..., 0]
                score = (1 - never) * score + never * never_score
            loss = self.settings.crps_weight * crps - weighted_mean(score, weight)
            loss = loss + self.modes_loss(batch, generator_context)
            self.descend([generator_optimizer], loss + self.extra_loss(batch))
        self.descend([critic_optimizer], self.critic_loss(batch, critic_context, values.detach(), never))
        return crps

    def critic_loss(self, batch: Inputs, context: Tensor, fake: Tensor, never: Tensor | None) -> Tensor:
        real = batch["target"][..., None]
        if never is not None:
            is_never = uniform(never, fake.shape[-1], self.generator) < never[..., None]
            fake = torch.where(is_never, batch["limit"][..., None], fake)
        scores = self.critic(torch.cat([fake, real], -1), context)
        # One mix for a whole window, which thus lies between a real and a generated one.
        mix = uniform(fake[:1, :, 0], fake.shape[-1], self.generator)
        # The convolution's slopes are known only where they are worked out.
        of_windows = self.settings.slope_penalty * (self.settings.critic_window > 1)
        penalty = self.critic.penalty(torch.lerp(fake, real, mix), context, of_windows).mean(-1)
        gap = scores[..., :-1].mean(-1) - scores[..., -1]
        steepness = self.settings.slope_penalty * self.critic.steepness(context)
        return weighted_mean(gap + self.settings.penalty * penalty + steepness, batch["weight"])
