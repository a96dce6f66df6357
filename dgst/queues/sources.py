"""One way to draw from everything that can stand for a distribution."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgst.errors import InputError, whole_number
from dgst.utils.arrays import sizes


class ArrivalProcess(nn.Module):
    """A source whose draws are clock times, and not lengths of time."""


def sample(source: Any, shape: Sequence[int], seed: int = 0) -> Tensor:
    """Draw from ``source`` with a seed, and with a pathwise gradient if it has one.

    Laws drawn with one seed share their random numbers, so give independent inputs different seeds.

    Args:
        source: A law or an arrival process of this package, a torch or frozen scipy distribution, a number, or a
            trained model, which gives the durations of its own simulated customers.
    """
    seed, shape = whole_number("seed", seed), sizes(shape)
    if isinstance(source, Real):
        return torch.full(shape, float(source), dtype=torch.float64, device="cpu")
    if hasattr(source, "rvs") and not getattr(source, "numargs", 0):  # a family that lacks its shapes is no law yet
        return torch.from_numpy(np.array(source.rvs(size=shape, random_state=np.random.default_rng(seed)), float))
    if hasattr(source, "typical_durations"):
        return torch.from_numpy(source.typical_durations(math.prod(shape), seed)).view(shape)
    if isinstance(source, nn.Module) and callable(its_sampler := getattr(source, "sample", None)):
        return its_sampler(shape, seed)
    law = source() if isinstance(source, nn.Module) else source
    if not isinstance(law, Distribution) or law.batch_shape or law.event_shape:
        raise InputError(
            f"Expected one distribution of a number, such as dgst.distributions.Exponential(2.0); found {source!r:.80}."
        )
    # torch distributions take no generator, so the global one is borrowed and put back.
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return law.rsample(shape) if law.has_rsample else law.sample(shape)
