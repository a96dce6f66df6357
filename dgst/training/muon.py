"""The Muon optimiser in float32. Torch's works in bfloat16, which is slow on many CPUs, and older torch lacks it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315  # the polynomial that each step applies to the singular values
_ADAM_SIZE = 0.2  # the usual root mean square of AdamW's update


def orthogonalised(matrices: Tensor) -> Tensor:
    """Bring the singular values of ``matrices``, shape (k, m, n), near one, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(5):
        gram = matrices @ matrices.mT
        higher = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrices = torch.baddbmm(matrices, higher, matrices, beta=_LINEAR)
    return matrices


class Muon(torch.optim.Optimizer):
    """An optimiser that steps each matrix along its orthogonalised momentum, about as far as AdamW at that rate."""

    # A gradient scaler then leaves `found_inf` here, and does not wait for the device to read it.
    _step_supports_amp_scaling = True

    def __init__(self, matrices: Iterable[Tensor], rate: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        overflowed = getattr(self, "found_inf", None)
        for matrix in group["params"]:
            if overflowed is not None:
                matrix.grad.masked_fill_(torch.as_tensor(overflowed) > 0, 0)
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            shape = matrix.shape[-2:]  # an ensemble has its copies in front
            direction = orthogonalised(ahead.view(-1, *shape)).reshape(matrix.shape)
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.sub_(direction, alpha=group["lr"] * _ADAM_SIZE * max(shape) ** 0.5)
