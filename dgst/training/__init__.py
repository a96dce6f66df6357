"""The Lightning modules behind ``dgst.fit``, for training under a ``Trainer`` of your own.

A ``Recipe`` builds the networks and their ``Sequences`` of batches from a log. A ``Stage`` trains one
network, and leaves the best weights in it. ``recipe.model(network)`` then makes a model that can be saved.
"""

from typing import TYPE_CHECKING

from dgst.utils.lazy import lazy_names

if TYPE_CHECKING:
    from dgst.training.adversarial import Adversarial, DistributionStage, WarmStart
    from dgst.training.data import Sequences
    from dgst.training.dependence import DependenceStage
    from dgst.training.likelihoods import ArrivalsStage, LikelihoodStage
    from dgst.training.queue_loss import QueueLoss, QueueStage
    from dgst.training.recipe import Recipe
    from dgst.training.stage import Stage

__all__ = [
    "Adversarial",
    "ArrivalsStage",
    "DependenceStage",
    "DistributionStage",
    "LikelihoodStage",
    "QueueLoss",
    "QueueStage",
    "Recipe",
    "Sequences",
    "Stage",
    "WarmStart",
]
__getattr__ = lazy_names(
    __name__,
    {
        "Adversarial": "adversarial",
        "ArrivalsStage": "likelihoods",
        "DependenceStage": "dependence",
        "DistributionStage": "adversarial",
        "LikelihoodStage": "likelihoods",
        "QueueLoss": "queue_loss",
        "QueueStage": "queue_loss",
        "Recipe": "recipe",
        "Sequences": "data",
        "Stage": "stage",
        "WarmStart": "adversarial",
    },
)
