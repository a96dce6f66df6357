"""Scheduling and admission policies for multi-class networks, learned through the simulator (PATHWISE)."""

from dgst.control.compiled import simulate
from dgst.control.learning import Costs, evaluate, train
from dgst.control.networks import ControlledNetwork, JobClass, Network, network
from dgst.control.policies import Policy, load, policy
from dgst.control.reference import Estimator

__all__ = [
    "ControlledNetwork",
    "Costs",
    "Estimator",
    "JobClass",
    "Network",
    "Policy",
    "evaluate",
    "load",
    "network",
    "policy",
    "simulate",
    "train",
]
