"""Losses on a simulation's output, and the gradient estimator for inputs that have no pathwise one."""

from typing import Any

import torch
from torch import Tensor

from dgst.errors import InputError, positive_number
from dgst.queues.batch import as_tensor


def score_function(costs: Tensor, log_probs: Tensor) -> Tensor:
    """Return the mean of ``costs``, with the score-function estimate added to its gradient.

    Each run's baseline is the mean cost of the others, which lowers the variance and adds no bias.

    Args:
        costs: Shape (runs,).
        log_probs: Shape (runs, ...): the log probability of each draw that was made without a gradient.
    """
    costs, log_probs = as_tensor("costs", costs), as_tensor("log_probs", log_probs)
    if costs.ndim != 1 or len(costs) < 2 or log_probs.shape[:1] != costs.shape:
        raise InputError(
            f"score_function needs costs (runs,) and log_probs (runs, ...) of at least 2 runs; "
            f"found {tuple(costs.shape)} and {tuple(log_probs.shape)}."
        )
    totals = log_probs.reshape(len(costs), -1).sum(1)
    advantage = (costs - costs.mean()).detach() * len(costs) / (len(costs) - 1)
    return costs.mean() + (advantage * (totals - totals.detach())).mean()


def moment_loss(
    values: Tensor,
    mean: float,
    variance: float | None = None,
    *,
    weight: float = 1.0,
    valid: Tensor | None = None,
    log_probs: Tensor | None = None,
) -> Tensor:
    """Return the squared relative error of the mean of ``values``, plus ``weight`` times that of their variance.

    Squaring one estimate would also reward a low variance between runs, so the errors of two halves of the runs are
    multiplied instead. The loss can therefore be slightly negative.

    Args:
        values: Shape (runs, customers), with at least 4 runs. ``valid`` masks padding.
        log_probs: For ``score_function``, if the inputs were drawn without a gradient.
    """
    values = as_tensor("values", values)
    for name, target in (("mean", mean), ("variance", 1 if variance is None else variance)):
        if not isinstance(target, Tensor) or not target > 0:
            positive_number(name, target)
    if values.ndim != 2 or len(values) < 4:
        raise InputError(
            f"moment_loss needs values of shape (runs, customers) with at least 4 runs; found {tuple(values.shape)}."
        )
    valid = torch.ones_like(values, dtype=torch.bool) if valid is None else valid
    values = torch.where(valid, values, 0)  # NaN padding would reach the gradient

    def errors(half: slice) -> Tensor:
        def expected(costs: Tensor) -> Tensor:
            costs = torch.where(valid[half], costs, 0).sum(1) / valid[half].sum(1).double().mean()
            return costs.mean() if log_probs is None else score_function(costs, log_probs[half])

        offset = expected(values[half] - mean)
        relative = [offset / mean]
        if variance is not None:
            relative.append(weight**0.5 * (expected((values[half] - mean) ** 2 - variance) - offset**2) / variance)
        return torch.stack(relative)

    return errors(slice(0, None, 2)) @ errors(slice(1, None, 2))


def wasserstein(first: Any, second: Any, p: float = 1.0) -> Tensor:
    """Compute the Wasserstein distance of order ``p`` between two samples of any sizes."""
    first = as_tensor("first", first, second.device if isinstance(second, Tensor) else None)
    second = as_tensor("second", second, first.device)
    if not first.numel() or not second.numel() or p < 1:
        raise InputError("wasserstein needs two samples that are not empty, and p of at least 1.")
    samples = [each.flatten().sort().values for each in (first, second)]
    steps = [torch.arange(len(each) + 1, dtype=torch.float64, device=each.device) / len(each) for each in samples]
    levels = torch.cat(steps).sort().values
    middles = (levels[1:] + levels[:-1]) / 2
    one, other = (each[(middles * len(each)).long().clamp(max=len(each) - 1)] for each in samples)
    total = ((one - other).abs() ** p * levels.diff().to(one.dtype)).sum()
    return torch.where(total == 0, total, torch.where(total == 0, 1, total) ** (1 / p))  # a root has no slope at 0
