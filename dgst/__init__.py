"""Deep Generative Service Times: learn when customers arrive and how long they take from a log."""

from typing import TYPE_CHECKING

from dgst.errors import InputError
from dgst.utils.lazy import lazy_names
from dgst.version import VERSION

if TYPE_CHECKING:
    from dgst import control, datasets, distributions, nn, plots, queues, training
    from dgst.calibration.calibrate import calibrate
    from dgst.loading import load
    from dgst.logs.log import Log
    from dgst.logs.read import read_log
    from dgst.model import Model
    from dgst.networks.ranking import bottlenecks
    from dgst.scores.evaluation import evaluate
    from dgst.simulation.workload import Workload
    from dgst.staffing.sensitivity import sensitivity
    from dgst.staffing.staff import staff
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
        "Model": "model",
        "Workload": "simulation.workload",
        "bottlenecks": "networks.ranking",
        "calibrate": "calibration.calibrate",
        "control": "control",
        "datasets": "datasets",
        "distributions": "distributions",
        "evaluate": "scores.evaluation",
        "fit": "training.fitting",
        "load": "loading",
        "nn": "nn",
        "plots": "plots",
        "queues": "queues",
        "read_log": "logs.read",
        "sensitivity": "staffing.sensitivity",
        "staff": "staffing.staff",
        "training": "training",
    },
)
