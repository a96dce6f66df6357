"""The stages that maximise a likelihood."""

from torch import Tensor

from dgst.nn.features.inputs import Inputs
from dgst.nn.likelihood import Likelihood
from dgst.nn.rpp import RPP
from dgst.training.stage import Stage


class ArrivalsStage(Stage):
    """A stage that maximises the point process's likelihood, Eq. 4, with that of the marks if it has any."""

    stage_name = "arrivals"
    measure = "negative log-likelihood"

    def loss(self, network: RPP, batch: Inputs) -> Tensor:
        hidden, self.state = network(batch["encoded"], self.carried(batch))
        likelihood = network.log_likelihood(hidden, batch)
        if "following" in batch:
            of_marks = network.mark_law(hidden, batch["following"]).log_prob(batch)
            likelihood = likelihood + (of_marks * ~batch["endless"] if "endless" in batch else of_marks)
        return -likelihood.float()


class LikelihoodStage(Stage):
    """A stage that maximises the likelihood of the durations, open ones included."""

    stage_name = "likelihood"
    measure = "negative log-likelihood"
    tolerance = 1e-3

    def loss(self, network: Likelihood, batch: Inputs) -> Tensor:
        return -network.log_likelihood(batch).float()
