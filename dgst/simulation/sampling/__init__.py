"""Sampling a scenario's workload: who comes, where each goes, and the work of each visit."""

from dgst.simulation.sampling.network import NetworkSampler
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.sampling.station import StationSampler
from dgst.simulation.scenario import Scenario
from dgst.utils.threads import few_threads


@few_threads()
def sample(scenario: Scenario, paths: int, seed: int) -> Sampler:
    """Return the sampler that gives the scenario's ``Visits`` on so many paths, a block at a time or whole."""
    return (NetworkSampler if scenario.model.is_network else StationSampler)(scenario, paths, seed)
