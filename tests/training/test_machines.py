"""Several processes, launchers, Slurm and wandb. Everything stays on loopback or offline."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import hydra
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from conftest import QUICK, quick_fit

import dgst
from dgst.training import checkpoints, cluster, tracking

SMALL = ["data=h-ps", "data.size=500", "draws=5", *QUICK]
FAST = [*SMALL, "model=nte-e", "system=none", "slow_demand=false"]
DGST = [sys.executable, "-m", "dgst"]
JOB = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "job", "SLURM_NODELIST": "127.0.0.1", "SLURM_NODEID": "0"}
FIRST_TASK = JOB | {"SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
ON_LOOPBACK = {"OMP_NUM_THREADS": "1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_all(*jobs):
    """Start each (command, folder, variables) at once, and require that all succeed."""
    started = []
    for command, folder, variables in jobs:
        folder.mkdir()
        started.append(subprocess.Popen(command, cwd=folder, env=os.environ | ON_LOOPBACK | variables))
    try:
        assert [each.wait(240) for each in started] == [0] * len(jobs)
    finally:
        for each in started:
            each.terminate()


class NoteProcess(pl.Callback):
    """Leaves each process's id in a file that is named after its rank and the number of processes."""

    def on_train_batch_end(self, trainer, *_):
        Path(f"process-{trainer.global_rank}-of-{trainer.world_size}").write_text(str(os.getpid()))


class Die(pl.Callback):
    """Kills the second process in the middle of the second epoch."""

    def on_train_batch_end(self, trainer, stage, outputs, batch, index):
        if (trainer.global_rank, trainer.current_epoch, index) == (1, 1, 5):
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)


def listening(process):
    """The addresses of a process's own listening TCP sockets, as the kernel lists them."""
    own = set()
    for path in Path(f"/proc/{process}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            own.add(os.readlink(path))
    tables = (Path(f"/proc/{process}/net", name) for name in ("tcp", "tcp6"))
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    return [row[1].split(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]


class NoteSockets(pl.Callback):
    """Leaves what this process and its launcher listen on."""

    def on_train_epoch_end(self, trainer, *_):
        Path(f"sockets-{trainer.global_rank}").write_text(" ".join(listening(os.getpid()) + listening(os.getppid())))


@pytest.fixture
def importable(monkeypatch):
    """Lets other processes import this file, and the conftest that it imports."""
    for folder in Path(__file__).parents[:2]:
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.mark.slow
def test_two_processes_take_the_same_steps_as_one(halves):
    train, test = halves
    one, two = (quick_fit(train, "ns-l", "model.dropout=0", f"trainer={name}") for name in ("default", "ddp"))
    assert not torch.distributed.is_initialized() and "LOCAL_RANK" not in os.environ
    scores = [dgst.evaluate(model, test, train) for model in (one, two)]
    assert scores[0] != scores[1] and scores[1]["log_crps"] == pytest.approx(scores[0]["log_crps"], rel=0.02)
    assert scores[1]["arrivals"]["nll"] == pytest.approx(scores[0]["arrivals"]["nll"], abs=0.01)


@pytest.mark.slow
def test_two_nodes_under_torchrun_have_one_writer(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    torchrun.append(f"--master-port={free_port()}")
    words = ["-m", "dgst", "train", *SMALL, "model.adversarial_steps=20", "trainer.num_nodes=2", "out=run"]
    run_all(*(([*torchrun, f"--node-rank={node}", *words], tmp_path / str(node), {}) for node in range(2)))
    assert dgst.load(tmp_path / "0/run").name == "ras" and not list((tmp_path / "1").iterdir())


@pytest.mark.slow
def test_two_tasks_under_srun_train_together_even_if_they_round_differently(tmp_path):
    step = JOB | {
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_STEP_ID": "0",
        "MASTER_PORT": str(free_port()),
    }
    tasks = [step | {"SLURM_PROCID": task, "SLURM_LOCALID": task} for task in "01"]
    tasks[1]["ATEN_CPU_CAPABILITY"] = "default"
    command = [*DGST, "train", *FAST, "trainer.devices=2", "out=run"]
    run_all(*((command, tmp_path / task["SLURM_PROCID"], task) for task in tasks))
    assert dgst.load(tmp_path / "0/run").name == "nte-e" and not list((tmp_path / "1").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "devices"),
    [
        ({"SLURM_NTASKS": "1", "ENVIRONMENT": "BATCH"}, 2),
        ({"SLURM_NTASKS": "1", "SLURM_STEP_NUM_TASKS": "1", "SLURM_STEP_ID": "0", "SLURM_JOB_NAME": "bash"}, 2),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PTY_PORT": "40001"}, 1),
        ({"SLURM_NTASKS": "4", "ENVIRONMENT": "BATCH"}, 1),
    ],
    ids=["one task", "srun --pty", "srun -n 4 --pty", "four tasks and no srun"],
)
def test_a_slurm_job_with_one_running_task_uses_its_devices(cli, monkeypatch, importable, variables, devices):
    for name, value in (FIRST_TASK | variables).items():
        monkeypatch.setenv(name, value)
    Path("hpc_ckpt_1.ckpt").write_text("left by another program")
    noting = "+trainer.callbacks={_target_:test_machines.NoteProcess}"
    cli("train", *FAST, f"trainer.devices={devices}", noting, "out=run")
    assert {path.name for path in Path().glob("process-*")} == {f"process-{n}-of-{devices}" for n in range(devices)}
    assert dgst.load("run").name == "nte-e"


def test_in_a_shell_from_srun_dgst_starts_its_own_processes(monkeypatch):
    step = {"SLURM_NTASKS": "1", "SLURM_STEP_NUM_TASKS": "1", "SLURM_STEP_ID": "0", "SLURM_JOB_NAME": "bash"}
    for name, value in (FIRST_TASK | step).items():
        monkeypatch.setenv(name, value)
    trainer = {"accelerator": "cpu", "devices": 2, "num_nodes": 1}
    cluster.check_launch(trainer)
    assert cluster.launcher(trainer) is None


def test_a_batch_script_is_one_process_and_srun_must_start_as_many_as_are_asked_for(monkeypatch):
    trainer = {"accelerator": "cpu", "devices": 2, "num_nodes": 1}
    for name, value in (FIRST_TASK | {"SLURM_NTASKS": "2", "ENVIRONMENT": "BATCH"}).items():
        monkeypatch.setenv(name, value)
    assert cluster.launcher(trainer) is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")
    with pytest.raises(dgst.InputError, match="started 3 processes"):
        cluster.check_launch(trainer)


@pytest.mark.slow
def test_a_requeued_job_goes_on_in_its_own_folder(cli, monkeypatch, tmp_path):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text('#!/bin/sh\necho "$@" > asked\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name, value in FIRST_TASK.items():
        monkeypatch.setenv(name, value)
    words, write = ["train", *FAST, "trainer.max_epochs=3"], checkpoints.write_checkpoint

    def signalling(*arguments):
        write(*arguments)
        signal.raise_signal(signal.SIGUSR1)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(checkpoints, "write_checkpoint", signalling)
        cli(*words)
    assert stop.value.code == 0 and Path("asked").read_text() == "requeue 77\n" and not list(Path().rglob("hpc_*"))
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    cli(*words)
    (run,) = Path("runs").iterdir()
    assert pd.read_csv(run / "curves/arrivals/metrics.csv")["epoch"].tolist() == [1, 2, 3] and dgst.load(run)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_killed_worker_ends_the_run_and_repeating_the_command_finishes_it_on_loopback_alone(cli, importable):
    words = ["train", *FAST, "trainer.max_epochs=3", "trainer=ddp", "out=run"]
    _, err = cli(*words, "+trainer.callbacks={_target_:test_machines.Die}", status=2)
    assert "SIGKILL" in err and time.time() - Path("killed").stat().st_mtime < 60 and not Path("run/model").exists()
    first = pd.read_csv("run/curves/arrivals/metrics.csv")
    cli(*words, "+trainer.callbacks={_target_:test_machines.NoteSockets}")
    assert [set(Path(f"sockets-{rank}").read_text().split()) for rank in range(2)] == [{"0100007F"}] * 2
    whole = pd.read_csv("run/curves/arrivals/metrics.csv")
    assert len(first) == 1 and len(whole) == 3 and whole.head(1).equals(first) and dgst.load("run")


def test_wandb_says_whether_the_user_is_logged_in(monkeypatch):
    for answer in (True, False):
        monkeypatch.setattr("wandb.login", lambda prompt, verify, answer=answer: answer and not prompt and not verify)
        assert tracking._is_logged_in() is answer


@pytest.mark.slow
def test_the_slurm_launcher_composes_and_a_job_survives_submission(cli):
    with hydra.initialize_config_module("dgst.configs", version_base="1.3"):
        for words, gpus in ([], None), (["trainer=gpu", "trainer.devices=2"], 2):
            config = hydra.compose("train", ["hydra/launcher=slurm", *words], return_hydra_config=True)
            assert (config.hydra.launcher.gpus_per_node, config.hydra.launcher.tasks_per_node) == (gpus, 1)
    cli("train", "-m", "hydra/launcher=submitit_local", *FAST, "out=sweep")
    assert dgst.load("sweep/0").name == "nte-e"


@pytest.mark.slow
def test_wandb_records_each_job_of_a_sweep_offline(tmp_path):
    places = {f"WANDB_{name}_DIR": str(tmp_path / "home") for name in ("CACHE", "CONFIG", "DATA")}
    command = [
        sys.executable,
        "-m",
        "dgst",
        "train",
        "-m",
        *FAST,
        "seed=0,1",
        "logger=wandb",
        "logger.mode=offline",
        "out=sweep",
    ]
    subprocess.run(command, cwd=tmp_path, env=os.environ | places, check=True, stdin=subprocess.DEVNULL)
    for job in ("0", "1"):
        (run,) = Path(tmp_path, "sweep", job, "wandb").glob("offline-run-*")
        recorded = next(run.glob("*.wandb")).read_bytes()
        for word in ("max_epochs", "arrivals/validation", "log_crps", "figures/qq", "weights.safetensors"):
            assert word.encode() in recorded, word
        assert list(run.rglob("*.png"))
