"""Whether the point process has learned anything: a network only adds noise to Poisson gaps or independent marks."""

import copy

import numpy as np
import torch

from dgst.nn.rpp import RPP, State
from dgst.training.data import Sequences

_CAUTION = 2.0  # standard errors


def set_plain(network: RPP, gaps: bool, marks: bool) -> None:
    """Make the gaps those of the weekly profile, and the marks those of the population, where the network can."""
    if network.has_exponential:
        network.plain[0] = gaps
    if network.marks is not None:
        network.plain_marks.fill_(marks)


@torch.no_grad()
def are_plain(network: RPP, data: Sequences) -> tuple[bool, bool]:
    """For the gaps and for the marks, whether the network has no clear lead over that on the validation rows."""
    if not network.has_exponential and network.marks is None:
        return False, False
    plain = copy.deepcopy(network)
    set_plain(plain, gaps=True, marks=True)
    state: State | None = None
    gains = []
    for batch in data.validation_batches():
        keep = ~batch["fresh"][:, None]
        hidden, state = network(batch["encoded"], state and (state[0] * keep, state[1] * keep))
        of_gaps = network.log_likelihood(hidden, batch) - plain.log_likelihood(hidden, batch)
        of_marks = torch.zeros_like(of_gaps)
        if network.marks is not None:
            of_marks = network.mark_law(hidden, batch["following"]).log_prob(batch) - batch["fresh_chance"].sum(-1)
        gains.append(torch.stack([of_gaps, of_marks], -1)[batch["weight"] > 0].numpy())
    found = np.concatenate(gains)
    gaps, marks = ~(found.mean(0) > _CAUTION * found.std(0) / np.sqrt(len(found)))
    return bool(gaps), bool(marks)
