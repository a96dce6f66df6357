"""Deep Generative Service Times: learn when customers arrive and how long they take from a log."""

from typing import TYPE_CHECKING

from dgst.errors import InputError
from dgst.utils.lazy import lazy_names
from dgst.version import VERSION

if TYPE_CHECKING:
    from dgst import control, datasets, distributions, nn, plots, queues, training
    from dgst.api import Model
    from dgst.distributions.calibration.calibrate import calibrate
    from dgst.evaluation.scores.evaluation import evaluate
    from dgst.loading import load
    from dgst.logs.log import Log
    from dgst.logs.read import read_log
    from dgst.planning.bottlenecks import bottlenecks
    from dgst.planning.staffing.sensitivity import sensitivity
    from dgst.planning.staffing.staff import staff
    from dgst.simulation.workload import Workload
    from dgst.training.fitting import fit

__version__ = VERSION
__all__ = [
    "InputError",
    "Log",
    "Model",
    "Workload",
    "bottlenecks",
    "calibrate",
    "control",
    "datasets",
    "distributions",
    "evaluate",
    "fit",
    "load",
    "nn",
    "plots",
    "queues",
    "read_log",
    "sensitivity",
    "staff",
    "training",
]
__getattr__ = lazy_names(
    __name__,
    {
        "Log": "logs.log",
        "Model": "api",
        "Workload": "simulation.workload",
        "bottlenecks": "planning.bottlenecks",
        "calibrate": "distributions.calibration.calibrate",
        "control": "control",
        "datasets": "datasets",
        "distributions": "distributions",
        "evaluate": "evaluation.scores.evaluation",
        "fit": "training.fitting",
        "load": "loading",
        "nn": "nn",
        "plots": "plots",
        "queues": "queues",
        "read_log": "logs.read",
        "sensitivity": "planning.staffing.sensitivity",
        "staff": "planning.staffing.staff",
        "training": "training",
    },
)
