"""The ways in which a model lets the level of durations move, before a history has shown which of them it took."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dgst.model.fitted import Fitted

_WANDER_SIZES = (0.0, 0.05, 0.1, 0.2, 0.3)  # standard deviations, in scores
WANDER_TIMES = (1 / 8, 1 / 2, 2)  # τ, in the reach of the model's history
# The networks were fitted to the training rows, whose level thus seems to move less than the future's will. On six
# logs' validation rows, bands of 300 held 87% with a factor of 1, and 90% with this one.
_STRANGER = 1.5
_STEP_AGES = (1, 1 / 2, 1 / 4)  # the share of the scored rows that came after a step


class LevelPrior(NamedTuple):
    """The ways in which the level may move: a wander's size and τ, a step's age, and their prior chance."""

    size: np.ndarray
    time: np.ndarray
    age: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, model: Fitted, may_have_stepped: bool) -> "LevelPrior":
        """Return the cases with the chances that training gave. Before format 4 none were saved, so all count alike."""
        memory = model.memory
        step_chance = memory.step_chance * may_have_stepped
        if memory.wander is not None:
            return cls.crossed(wanders_of(model, _STRANGER), memory.wander, step_chance)
        wanders = wanders_of(model, 1.0)[: 1 if model.noise is None else None]
        return cls.crossed(wanders, [1.0] * len(wanders), step_chance)

    @classmethod
    def crossed(cls, wanders: list[tuple[float, float]], chances: Sequence[float], step_chance: float) -> "LevelPrior":
        """Pair each wander with no step, and then with a step of each age, if there may be one."""
        ages = {0.0: 1 - step_chance} | {age: step_chance / len(_STEP_AGES) for age in _STEP_AGES if step_chance}
        rows = [
            (*wander, age, chance * ages[age]) for wander, chance in zip(wanders, chances, strict=True) for age in ages
        ]
        return cls(*np.array(rows).T)


def wanders_of(model: Fitted, factor: float) -> list[tuple[float, float]]:
    """Return each size of the wander, times ``factor``, with each τ. The first pairs mean no wander."""
    reach = max(model.features.reach, 1)
    return [(factor * size, reach * time) for size, time in product(_WANDER_SIZES, WANDER_TIMES)]


def usual_wander(model: Fitted) -> float:
    """Return the root mean square size of the model's wander, in scores."""
    cases = LevelPrior.of(model, may_have_stepped=False)
    return float(np.sqrt(np.average(cases.size**2, weights=cases.chance)))
