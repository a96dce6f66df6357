"""Start and watch several processes on this machine, with the part of torch that is behind torchrun.

Lightning's own launcher runs the caller's whole script again in each process, which a library function must not do.
The processes meet through a file, because torch's TCP store listens on every network interface.
"""

import logging
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import torch

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.training.cluster import MEETING_FILE, check_launch, launcher, rank
from dgst.utils.devices import processes_here
from dgst.utils.files import staged
from dgst.utils.threads import available_threads, is_chosen_by_user

Result = TypeVar("Result")

_WORKER = f"from dgst.utils.importing import imported; imported({__name__!r}).work()"
_LOOPBACK = "127.0.0.1"
_LAUNCHER_S_SIGNALS = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT")


def together(trainer: Config, job: Callable[[], Result]) -> Result:
    """Run ``job`` in every process that ``trainer`` asks for, and return this one's result or else the first one's."""
    check_launch(trainer)
    if launcher(trainer) is None and processes_here(trainer) > 1:
        return _launch(processes_here(trainer), job)
    is_caller_s_group = torch.distributed.is_available() and torch.distributed.is_initialized()
    result = job()
    # After a failure the others may never come, and NCCL would wait for them here.
    if not is_caller_s_group and torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return result


def _launch(count: int, job: Callable[[], Result]) -> Result:
    from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException, start_processes

    shared = {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count), "GROUP_RANK": "0", "MASTER_ADDR": _LOOPBACK}
    interface = "lo" if sys.platform == "linux" else "lo0"
    shared |= {"GLOO_SOCKET_IFNAME": interface, "NCCL_SOCKET_IFNAME": interface}
    if "OMP_NUM_THREADS" not in os.environ:
        shared["OMP_NUM_THREADS"] = str(available_threads() if is_chosen_by_user() else 1)
    with tempfile.TemporaryDirectory(prefix="dgst-") as scratch, _launcher_contained():
        folder = Path(scratch)
        with (folder / "job").open("wb") as file:
            pickle.dump(job, file, pickle.HIGHEST_PROTOCOL)
        shared[MEETING_FILE] = str(folder / "meeting")
        started = start_processes(
            "dgst",
            sys.executable,
            args=dict.fromkeys(range(count), ("-P", "-c", _WORKER, scratch, str(os.getpid()))),
            envs={number: shared | {"RANK": str(number), "LOCAL_RANK": str(number)} for number in range(count)},
            logs_specs=DefaultLogsSpecs(log_dir=scratch),
        )
        try:
            ended = started.wait(period=0.1)
        except SignalException as stop:
            started.close(stop.sigval)
            raise KeyboardInterrupt if stop.sigval == signal.SIGINT else SystemExit(128 + stop.sigval) from None
        if ended is not None and ended.failures:
            raise _cause(folder, [failure.exitcode for failure in ended.failures.values()])
        return pickle.loads((folder / "result").read_bytes())


def _cause(folder: Path, statuses: list[int]) -> BaseException:
    """Return what went wrong: a kill, or else the earliest error, since the others fail too once one is gone."""
    killed = [signal.Signals(-status).name for status in statuses if status < 0 and -status != signal.SIGTERM]
    errors = sorted(folder.glob("error-*"))
    if errors and not killed:
        return pickle.loads(errors[0].read_bytes())
    how = f" by {killed[0]}" if killed else ""
    return ChildProcessError(
        f"A training process was ended{how}, perhaps for lack of memory. `dgst train` goes on from its checkpoints "
        "if you repeat it with the same `out`."
    )


@contextmanager
def _launcher_contained() -> Iterator[None]:
    """Silence torch's launcher, which reports a failure at length, and remove the signal handlers it leaves behind."""
    level = logging.root.manager.disable
    numbers = [getattr(signal, name) for name in _LAUNCHER_S_SIGNALS if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in numbers if is_main}
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(level)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _end_with(parent: int) -> None:
    """End this process once its parent is gone, since a launcher that is killed outright cannot stop it."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def work() -> None:
    """Run the job in a started process, whose arguments are the job's folder and the launcher's process id."""
    folder, parent = Path(sys.argv[1]), int(sys.argv[2])
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the launcher's process answers Slurm
    try:
        with (folder / "job").open("rb") as file:
            result = pickle.load(file)()
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(f"In training process {rank()}:\n{traceback.format_exc()}")
        with staged(folder / f"error-{time.time_ns()}") as path:
            path.write_bytes(pickle.dumps(error))
        sys.exit(1)
    if rank() == 0:
        (folder / "result").write_bytes(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
