"""Training in several processes. Under torchrun or Slurm they already exist; otherwise this one starts the others."""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest import mock

import torch

from dgst.errors import InputError


def rank() -> int:
    """This process's number among those that train together. Only number 0 writes."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return int(os.environ.get("SLURM_PROCID", 0))


def launched() -> bool:
    return "LOCAL_RANK" in os.environ or (int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_PROCID" in os.environ)


def processes(trainer: dict[str, Any]) -> int:
    return trainer["devices"] * trainer["num_nodes"]


@contextmanager
def helpers(trainer: dict[str, Any], job: Callable[[], Any]) -> Iterator[None]:
    """Within this block the other processes of this machine run ``job``, unless a launcher has started them."""
    if launched():
        given = int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_NTASKS") or processes(trainer))
        if given != processes(trainer):
            raise InputError(
                f"The launcher started {given} processes. trainer.devices times trainer.num_nodes must be that too."
            )
    if processes(trainer) == 1 or launched():
        yield
        return
    if trainer["num_nodes"] > 1:
        raise InputError("Several machines need a launcher. Start dgst on each with torchrun, or with srun.")
    if trainer["accelerator"] != "cpu" and torch.cuda.device_count() < trainer["devices"]:
        raise InputError(
            f"trainer.devices is {trainer['devices']}, but this machine has {torch.cuda.device_count()} GPUs."
        )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "LOCAL_RANK": "0"}
    threads = torch.get_num_threads()
    shared["OMP_NUM_THREADS"] = str(max(threads // trainer["devices"], 1))
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    others = []
    with mock.patch.dict(os.environ, shared):
        try:
            torch.set_num_threads(int(shared["OMP_NUM_THREADS"]))
            for number in range(1, trainer["devices"]):
                command = [sys.executable, "-P", "-m", __name__]
                others.append(
                    subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | {"LOCAL_RANK": str(number)})
                )
            for other in others:
                assert other.stdin
                with other.stdin:
                    pickle.dump(job, other.stdin, pickle.HIGHEST_PROTOCOL)
            yield
        finally:
            # Whatever they still do after the last stage is this process's work as well.
            for other in others:
                other.kill()
                other.wait()
            torch.set_num_threads(threads)
            if torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()


if __name__ == "__main__":
    # The first process meets the same mistakes and interruptions, and reports them.
    with suppress(InputError, KeyboardInterrupt):
        pickle.load(sys.stdin.buffer)()
