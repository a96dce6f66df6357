"""Choose the settings that suit a log's size and a device, for the keys that are null."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from dgst.settings import Settings, StageSettings

Group = TypeVar("Group", bound=StageSettings)

_ROWS_IN_ENSEMBLE, _COPIES = 105_000, (2, 6)  # rows times copies, and the fewest and the most copies
_ADVERSARIAL_STEPS, _POLISHING_STEPS, _DEPENDENCE_STEPS = 1000, 100, 500
_LEARNING_RATE, _POLISHING_RATE = 4e-3, 2e-4  # of the generator against the critic
_ARRIVALS_BATCH, _SERVICE_BATCH = 1024, 512  # on a short log, for which the learning rates are given
# The batch doubles at each of these numbers of rows. A GPU takes hardly longer for a larger one.
_DOUBLINGS = {"cpu": (40_000, 200_000), "device": (40_000, 100_000, 200_000, 800_000, 3_200_000)}


def sized(settings: Settings, rows: int, is_on_cpu: bool) -> Settings:
    growth = 2 ** int(np.searchsorted(_DOUBLINGS["cpu" if is_on_cpu else "device"], rows))
    model = settings.model
    if model.batch_size is None and model.muon_learning_rate:
        model = replace(model, muon_learning_rate=model.muon_learning_rate * growth**0.5)
    model = _batched(model, _SERVICE_BATCH, growth)
    is_needed = not model.warm_start or model.critic_window > 1  # Algorithm 1, as more than a polish
    if is_needed or not model.deep_generator:
        model = replace(model, dependence=False)
    if model.critic_window > 1:
        # Modes and copies are picked anew for each customer, which would hide the dependence that it teaches.
        model = replace(model, window=max(model.window, 2 * model.critic_window), modes=0, ensemble=model.ensemble or 1)
    if model.generator_learning_rate is None:
        model = replace(model, generator_learning_rate=_LEARNING_RATE if is_needed else _POLISHING_RATE)
    if model.ensemble is None:
        model = replace(model, ensemble=int(np.clip(_ROWS_IN_ENSEMBLE // rows, *_COPIES)))
    if model.adversarial_steps is None:
        steps = _DEPENDENCE_STEPS if model.dependence else _POLISHING_STEPS * (model.stale is not None)
        model = replace(model, adversarial_steps=_ADVERSARIAL_STEPS if is_needed else steps)
    # A batch of arrivals is a few long windows, which only a far longer log has enough of.
    return replace(settings, model=model, arrivals=_batched(settings.arrivals, _ARRIVALS_BATCH, max(growth // 2, 1)))


def _batched(settings: Group, least: int, growth: int) -> Group:
    """Fill in a null batch size. The learning rate grows with the root of the batch, as the gradient's noise falls."""
    if settings.batch_size is not None:
        return settings
    return replace(settings, batch_size=least * growth, learning_rate=settings.learning_rate * growth**0.5)
