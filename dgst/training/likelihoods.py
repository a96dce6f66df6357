"""The stages that maximise a likelihood."""

from torch import Tensor

from dgst.models.inputs import Inputs
from dgst.models.likelihood import Likelihood
from dgst.models.rpp import RPP
from dgst.training.stage import Stage


class ArrivalsStage(Stage):
    """Eq. 4."""

    measure = "negative log-likelihood"

    def loss(self, network: RPP, batch: Inputs) -> Tensor:
        hidden, self.state = network(batch["encoded"], self.carried(batch))
        return -network.log_likelihood(hidden, batch).float()


class LikelihoodStage(Stage):
    measure = "negative log-likelihood"
    tolerance = 1e-3

    def loss(self, network: Likelihood, batch: Inputs) -> Tensor:
        return -network.log_likelihood(batch).float()
