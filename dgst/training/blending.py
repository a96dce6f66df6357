"""How much each of two networks should count, by their CRPS on the validation rows."""

import numpy as np
import torch

from dgst.logs.log import Log
from dgst.models.features import Inputs
from dgst.models.seeds import seeded
from dgst.models.service import Service
from dgst.training.adversarial import capped_crps
from dgst.training.data import validation_rows

_DRAWS = 32


@torch.no_grad()
def blend_share(first: Service, second: Service, log: Log, tensors: Inputs, seed: int) -> float:
    """The weight of ``first``, in tenths."""
    validation, generator = validation_rows(len(log)), seeded(seed, "blend")
    totals = torch.zeros(3)
    for _, rows in log._sequences():
        for piece in torch.from_numpy(rows[validation[rows]]).split(1024) if validation[rows].any() else ():
            batch = {name: tensor[piece, None] for name, tensor in tensors.items()}
            one, other = (
                torch.minimum(network.sample(batch, _DRAWS, generator)[0], batch["limit"][..., None])
                for network in (first, second)
            )
            scores = [capped_crps(draws, batch["target"], batch["limit"], None).sum() for draws in (one, other)]
            # Half the energy distance. Each score already holds its own network's spread.
            misses = sum((draws - batch["target"][..., None]).abs().mean(-1).sum() for draws in (one, other))
            between = (one[..., None] - other[..., None, :]).abs().mean((-1, -2)).sum()
            totals += torch.stack([*scores, between - misses + scores[0] + scores[1]])
    own, other_score, distance = totals.tolist()
    shares = np.linspace(0, 1, 11)
    return float(shares[np.argmin(shares * own + (1 - shares) * other_score - shares * (1 - shares) * distance)])
