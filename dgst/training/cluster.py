"""Read what torchrun's and Slurm's variables say about this process."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.utils.devices import processes_here

MEETING_FILE = "DGST_MEETING_FILE"  # the variable that names it, in processes that dgst started itself


class _Requeued(BaseException):
    """Ends the training of a job that Slurm will start again."""


def rank() -> int:
    """Return this process's number among those that train together. Only number 0 writes."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return int(os.environ.get("SLURM_PROCID", 0))


def processes(trainer: Config) -> int:
    return processes_here(trainer) * trainer["num_nodes"]


def launcher(trainer: Config) -> str | None:
    """Return which of "torchrun" and "srun" started this process as one of several, or None."""
    if "LOCAL_RANK" in os.environ:
        return "torchrun"
    return "srun" if _slurm_tasks(trainer) > 1 else None


def _slurm_tasks(trainer: Config) -> int:
    """Count the Slurm tasks that run dgst. A batch script runs once, and so does what is typed into ``srun --pty``."""
    is_typed = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())
    if is_typed and not rank():
        return 1
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])
    if "SLURM_PROCID" not in os.environ:
        return 1
    room = int(os.environ.get("SLURM_NTASKS", 1))
    if rank() or "SLURM_STEP_ID" in os.environ:
        return room
    return room if room == processes(trainer) and os.environ.get("ENVIRONMENT") != "BATCH" else 1


def check_launch(trainer: Config) -> None:
    wanted, by = processes(trainer), launcher(trainer)
    if by is None:
        if trainer["num_nodes"] > 1:
            raise InputError("Several machines need a launcher. Start dgst on each with torchrun, or with srun.")
        return
    given = _slurm_tasks(trainer) if by == "srun" else int(os.environ.get("WORLD_SIZE", wanted))
    if given != wanted:
        raise InputError(
            f"The launcher started {given} processes. trainer.devices times trainer.num_nodes must be that too."
        )


def slurm_job() -> str | None:
    """Return this job's name for ``scontrol``, or None outside Slurm."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID', 0)}"
    return os.environ.get("SLURM_JOB_ID")


@contextmanager
def requeued_on_signal() -> Iterator[None]:
    """In a Slurm job, SIGUSR1 queues it again and ends it. Its next start goes on from the last epoch's checkpoint."""
    job = slurm_job()
    if job is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def requeue(*_: Any) -> None:
        if rank():  # the first process decides, and Slurm then ends them all
            return
        try:
            subprocess.run(["scontrol", "requeue", job], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            logging.getLogger("dgst").warning(f"Job {job} could not be queued again, so training goes on: {error}")
        else:
            raise _Requeued

    before = signal.signal(signal.SIGUSR1, requeue)
    try:
        yield
    except _Requeued:
        logging.getLogger("dgst").warning(f"Job {job} is queued again, and will go on from its checkpoints.")
        raise SystemExit(0) from None
    finally:
        signal.signal(signal.SIGUSR1, before)
