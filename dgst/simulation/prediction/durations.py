"""Drawing the durations of a log's own customers, or of its own visits."""

import numpy as np

from dgst.errors import whole_number
from dgst.logs.customers import Customers
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import work_log
from dgst.simulation.prediction.visits import VisitDraws


def sample_durations(model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int) -> np.ndarray:
    """Return the array of ``dgst.Model.sample``."""
    draws = whole_number("draws", draws, 1)
    seed = whole_number("seed", seed)
    if model.is_network:
        work, served = work_log(model, log, "log")
        places = np.argsort(np.argsort(Journeys(log).place[served]))
        blocks = VisitDraws.after(model, history, work).blocks(model.worker.prepare(work, None), draws, seed)
    else:
        places = np.arange(len(log))
        blocks = model.blocks(model.prepare(log, history), draws, seed)
    durations = np.empty((len(places), draws))
    for rows, block in blocks:
        durations[places[rows]] = block
    return durations
