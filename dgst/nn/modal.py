"""A generator whose draws each take one of several modes."""

from typing import Any

import torch
from torch import Tensor

from dgst.nn.context import Context
from dgst.nn.ensemble import chosen
from dgst.nn.equations import Rescaled
from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import NormalMixture, uniform
from dgst.nn.modes import Anchors, mixture_head
from dgst.nn.rpp import State


class Modal(Rescaled):
    """A generator whose context gives each mode's chance, shift and scale. A draw is shift + scale × Φ(z) for one."""

    def __init__(self, context: Context, never: bool, modes: int, anchors: Anchors | None, **options: Any) -> None:
        super().__init__(context, never, **options)
        self.modes, self.anchors = modes, anchors
        self.head = mixture_head(context.each_width, modes, self.copies) if modes else None
        if modes and self.hidden:  # each starts as a normal law, which Eqs. 5 to 7 then bend
            with torch.no_grad():
                self.out_noise.mul_(2)
                self.out.weight.zero_()
                self.out.bias.zero_()

    @property
    def has_formula(self) -> bool:
        return bool(self.modes and not self.hidden and (self.stretch == 1).all())

    def mixtures(self, inputs: Inputs, context: Tensor) -> NormalMixture | None:
        """Return each copy's modes, with the shape (steps, sequences, copies), or None if there are none."""
        if self.head is None:
            return None
        parameters = self.head(context).float().unflatten(-1, (self.copies, -1))
        return NormalMixture(parameters if self.anchors is None else self.anchors(parameters, inputs))

    def given(
        self, z: Tensor, inputs: Inputs, context: Tensor, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        if (mixtures := self.mixtures(inputs, context)) is None:
            return super().given(z, inputs, context, generator, state)
        copy = inputs["copy"][..., None] if "copy" in inputs else None
        mode = self._draw_modes(mixtures, copy, z.shape[2], generator)
        copy = mode // self.modes if copy is None and self.copies > 1 else copy
        values, state = self._of_copies(z, context, copy, state)
        shift, scale = (part.flatten(2).gather(-1, mode) for part in (mixtures.mean, mixtures.deviation))
        return shift + scale * values, state

    def _draw_modes(
        self, mixtures: NormalMixture, copy: Tensor | None, draws: int, generator: torch.Generator
    ) -> Tensor:
        """Draw indices among the modes of all copies, or of ``copy`` alone, shape (steps, sequences, draws)."""
        chances = mixtures.log_weight.detach().exp()
        chances = chances.flatten(2) / self.copies if copy is None else chosen(chances, copy)[..., 0, :]
        level = uniform(chances[..., 0], draws, generator)
        mode = torch.searchsorted(chances.cumsum(-1).contiguous(), level).clamp_(max=chances.shape[-1] - 1)
        return mode if copy is None else mode + self.modes * copy
