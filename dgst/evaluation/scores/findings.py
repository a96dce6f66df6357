"""The runs that the report on a model shows beyond its scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.evaluation.scores.demand import DemandBackTest, back_test
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, Evaluation
from dgst.evaluation.scores.replay import ReplayScore
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import known_cases
from dgst.planning.bottlenecks import Ranking
from dgst.simulation.initial import InitialConditions
from dgst.simulation.prediction.importance import importance
from dgst.simulation.scenario import Scenario
from dgst.utils.threads import few_threads

_IMPORTANCE_DRAWS, _FEWEST_FOR_IMPORTANCE = 16, 50
_RANKED_VISITS, _RANKED_PATHS = 20_000, 12  # on each path of a report's ranking, at the log's mean rate
_MOST_RANKED_VISITS = 100_000  # and where demand has grown


@dataclass
class Findings:
    """An evaluation, and the further runs that its report renders.

    Args:
        whole: The log as it was read, of which ``result`` may score only the end.
        initial, demand_test: Demand after the scored log and its back-test, if the model has a demand model.
        importance: The table of ``dgst.Model.importance``, if there are enough durations.
        ranking: The pools of a network, by what one more server gains.
    """

    result: ArrivalEvaluation
    whole: Customers
    initial: InitialConditions | None = None
    demand_test: DemandBackTest | None = None
    importance: pd.DataFrame | None = None
    replay: ReplayScore | None = None
    ranking: Ranking | None = None

    @classmethod
    @few_threads()
    def of(cls, result: ArrivalEvaluation, whole: Customers) -> "Findings":
        model, log, seed = result.model, result.log, result.seed
        findings = cls(result, whole)
        is_reported = whole.interval is not None
        if is_reported or model.demand is not None:
            findings.initial = InitialConditions.of(model, whole if is_reported else log.after(result.history)[0])
            findings.demand_test = back_test(findings.initial, seed)
        if not isinstance(result, Evaluation):
            return findings
        findings.replay = result.replay
        if is_reported:
            if model.system.server_pool is not None and whole.service is not None:
                findings.replay = ReplayScore.for_report(model, whole.between(log.arrival[0], np.inf), None, seed)
            return findings
        if ((result.tally.observed > 0) & ~result.tally.log.is_lost).sum() >= _FEWEST_FOR_IMPORTANCE:
            history = None if model.is_network else result.history  # a level is the same for all of a network's inputs
            findings.importance = importance(model, known_cases(model, log) or log, history, _IMPORTANCE_DRAWS, seed)
        if model.is_network:
            findings.ranking = _ranking(model, whole, seed)
        return findings


def _ranking(model: Fitted, log: Customers, seed: int) -> Ranking:
    """Rank the pools on futures that are a quarter as long as the log, or shorter if that would take long."""
    initial = InitialConditions.of(model, log)
    rate = model.memory.rates[""] * model.visits_per_case
    length = min(max(log.arrival[-1] - log.arrival[0], 1 / rate) / 4, _RANKED_VISITS / rate)
    length = initial.shortened(length, _MOST_RANKED_VISITS / model.visits_per_case)
    return Ranking.of(Scenario(initial, float(length)), _RANKED_PATHS, seed)
