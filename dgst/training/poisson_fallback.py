"""Test whether the point process has learned anything. A network only adds noise to Poisson or independent arrivals."""

import copy
from typing import NamedTuple

import numpy as np
import torch

from dgst.nn.rpp import RPP, State
from dgst.training.data import Sequences

_CAUTION = 2.0  # standard errors


def set_fallbacks(network: RPP, gaps: bool, marks: bool) -> None:
    """Make the arrivals Poisson on the weekly profile, and the marks independent, as asked and where possible."""
    if network.has_exponential:
        network.plain[0] = gaps
    if network.marks is not None:
        network.plain_marks.fill_(marks)


class Lead(NamedTuple):
    """The network's gain over Poisson gaps or independent marks, in nats for each validation row, and its error."""

    mean: float
    error: float

    @property
    def is_clear(self) -> bool:
        return self.mean > _CAUTION * self.error

    def __str__(self) -> str:
        return f"the network gains {self.mean:.3f} ± {self.error:.3f} nats on validation rows"


@torch.no_grad()
def leads(network: RPP, data: Sequences) -> dict[str, Lead]:
    """Measure the network's ``Lead`` for the ``gaps`` and for the ``marks``, as far as it has a fallback for them."""
    if not network.has_exponential and network.marks is None:
        return {}
    reference = copy.deepcopy(network)
    set_fallbacks(reference, gaps=True, marks=True)
    state: State | None = None
    gains = []
    for batch in data.validation_batches():
        keep = ~batch["fresh"][:, None]
        hidden, state = network(batch["encoded"], state and (state[0] * keep, state[1] * keep))
        of_gaps = network.log_likelihood(hidden, batch) - reference.log_likelihood(hidden, batch)
        of_marks = torch.zeros_like(of_gaps)
        if network.marks is not None:
            of_marks = network.mark_law(hidden, batch["following"]).log_prob(batch) - batch["fresh_chance"].sum(-1)
        gains.append(torch.stack([of_gaps, of_marks], -1)[batch["weight"] > 0].numpy())
    by_row = np.concatenate(gains)
    means, errors = by_row.mean(0).tolist(), (by_row.std(0) / np.sqrt(len(by_row))).tolist()
    places = {"gaps": 0} if network.has_exponential else {}
    places |= {} if network.marks is None else {"marks": 1}
    return {name: Lead(means[place], errors[place]) for name, place in places.items()}
