"""The interface that every kind of observation offers to training and to scoring."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from dgst.logs.customers import Customers


class Observed(ABC):
    """The evidence that a log with no durations gives about its service times.

    Attributes:
        kind, quantity: What was recorded, and what ``real`` holds, in words.
        log: The customers.
        usual: The mean of the exponential distribution that fits best.
        order, length, firsts: A *window* is ``length`` consecutive rows of ``order``, from one of ``firsts`` on.
        times, real: When each value was observed, and the value.
        remark: Anything else that the user should know of the data.
    """

    kind: str
    quantity: str
    log: Customers
    usual: float
    order: np.ndarray
    length: int
    firsts: np.ndarray
    times: np.ndarray
    real: np.ndarray
    remark = ""

    @property
    def description(self) -> dict[str, Any]:
        """The facts about these observations that a model saves."""
        return {"from": self.kind, "usual": self.usual} | ({"remark": self.remark} if self.remark else {})

    def rows(self, firsts: np.ndarray) -> np.ndarray:
        """Return the log's rows in these windows, shape (windows, length)."""
        return self.order[firsts[:, None] + np.arange(self.length)]

    @abstractmethod
    def require_windows(self) -> None:
        """Refuse what is too short to train on."""

    @abstractmethod
    def loss(self, firsts: np.ndarray, services: Tensor) -> Tensor:
        """Score how far each window's queue is from the observations, given (draws, windows, length) ``services``."""

    @abstractmethod
    def run(self, services: np.ndarray) -> np.ndarray:
        """Return what would have been observed with ``services``, shape (paths, customers), in a free run."""

    @abstractmethod
    def limits(self) -> str:
        """Say in words what such data cannot tell."""
