"""Deep Generative Service Times: learn when customers arrive and how long they take from a log."""

from typing import TYPE_CHECKING

from dgst.errors import InputError
from dgst.lazy import lazy_names

if TYPE_CHECKING:
    from dgst import control, distributions, queues
    from dgst.evaluation.scoring import evaluate
    from dgst.loading import load
    from dgst.logs.log import Log
    from dgst.logs.read import read_log
    from dgst.models.model import Model
    from dgst.planning.calibration import calibrate
    from dgst.planning.sensitivity import sensitivity
    from dgst.planning.staffing import staff
    from dgst.training.fit import fit

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Log",
    "Model",
    "calibrate",
    "control",
    "distributions",
    "evaluate",
    "fit",
    "load",
    "queues",
    "read_log",
    "sensitivity",
    "staff",
]
__getattr__ = lazy_names(
    __name__,
    {
        "Log": "logs.log",
        "Model": "models.model",
        "calibrate": "planning.calibration",
        "control": "control",
        "distributions": "distributions",
        "evaluate": "evaluation.scoring",
        "fit": "training.fit",
        "load": "loading",
        "queues": "queues",
        "read_log": "logs.read",
        "sensitivity": "planning.sensitivity",
        "staff": "planning.staffing",
    },
)
