"""The neural networks, as torch modules. ``model.networks`` holds a model's; ``dgst.training`` builds new ones.

Three steps lead from a customer to a duration: ``Inputs``, a ``Context``, and then a ``Generator`` or a
``Likelihood``. Tensors have the shape (steps, sequences, ...), where a step is one customer. Durations are on the
*standardised log scale*: their logarithm, less its mean in the training log, over its standard deviation there.
"""

from dgst.nn.blend import Blend
from dgst.nn.context import Context
from dgst.nn.critic import Critic, SlopeCritic
from dgst.nn.features.inputs import Inputs
from dgst.nn.generator import Generator
from dgst.nn.laws import Gompertz, Law, NormalMixture
from dgst.nn.likelihood import Likelihood
from dgst.nn.marks import MarkHead, MarkLaw
from dgst.nn.noise import NoiseCritic, NoiseGenerator
from dgst.nn.rpp import RPP
from dgst.nn.service import Service
from dgst.nn.warp import Warp

__all__ = [
    "RPP",
    "Blend",
    "Context",
    "Critic",
    "Generator",
    "Gompertz",
    "Inputs",
    "Law",
    "Likelihood",
    "MarkHead",
    "MarkLaw",
    "NoiseCritic",
    "NoiseGenerator",
    "NormalMixture",
    "Service",
    "SlopeCritic",
    "Warp",
]
