"""Several processes, other devices, launchers and wandb. Everything stays on loopback or offline."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import QUICK, quick_fit

import dgst
from dgst.features import inputs
from dgst.nn.build import build_critic
from dgst.seeds import seeded
from dgst.training.adversarial import Adversarial, WarmStart
from dgst.training.likelihoods import ArrivalsStage, LikelihoodStage

SMALL = ["data=h-ps", "data.size=500", "draws=5", *QUICK]


def test_two_processes_take_the_same_steps_as_one(halves):
    train, test = halves
    one, two = (quick_fit(train, "ns-l", "model.dropout=0", f"trainer={name}") for name in ("default", "ddp"))
    assert not torch.distributed.is_initialized() and "LOCAL_RANK" not in os.environ
    scores = [dgst.evaluate(model, test, train) for model in (one, two)]
    assert scores[0] != scores[1] and scores[1]["log_crps"] == pytest.approx(scores[0]["log_crps"], rel=0.02)
    assert scores[1]["arrivals"]["nll"] == pytest.approx(scores[0]["arrivals"]["nll"], abs=0.01)


def test_two_nodes_under_torchrun_have_one_writer(tmp_path):
    """Every stage ends by comparing the weights of all ranks, and fails if they differ."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        launcher = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    nodes, environment = (
        [],
        os.environ | {"OMP_NUM_THREADS": "1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
    )
    for node in range(2):
        (tmp_path / str(node)).mkdir()
        words = ["train", *SMALL, "trainer=ddp", "trainer.devices=1", "trainer.num_nodes=2", "out=run"]
        command = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            *launcher,
            f"--node-rank={node}",
            "-m",
            "dgst",
            *words,
        ]
        nodes.append(subprocess.Popen(command, cwd=tmp_path / str(node), env=environment))
    try:
        assert [node.wait(240) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert dgst.load(tmp_path / "0/run").name == "ras" and not list((tmp_path / "1").iterdir())


@pytest.mark.parametrize("name", ["ras", "mixture", "ns-g", "ns-p"])
def test_no_tensor_is_made_on_the_default_device(halves, name):
    model = quick_fit(halves[1], name)
    log, fitted = halves[1]._customers, model._fitted
    settings, network, rng = fitted.settings.model, fitted.service[0].train(), np.random.default_rng(0)
    tensors = fitted.prepare(log, None).inputs | fitted.features.targets(log, rng) | fitted.arrivals.targets(log)
    batch = inputs.gather(tensors | {"encoded": fitted.arrivals.encode_all(log)}, torch.arange(32).view(4, 8))
    batch |= {"weight": torch.ones(4, 8), "fresh": torch.ones(8, dtype=torch.bool)}
    stages = [ArrivalsStage(fitted.arrivals, fitted.settings.arrivals)]
    if name == "ras":
        critic = build_critic(settings, fitted.features, 32)
        stages += [WarmStart(network, settings), Adversarial(network, critic, settings)]
    else:
        stages.append(LikelihoodStage(network, settings))
    for stage in stages:
        losses = []
        stage.descend, stage.generator = (lambda optimizer, loss, losses=losses: losses.append(loss)), seeded(0)
        stage.trainer = type("Trainer", (), {"optimizers": [None, None]})()
        with torch.device("meta"):
            stage.improve(batch)
            draws = model.sample(halves[1], 2)
        assert (
            losses
            and all(loss.device.type == "cpu" and loss.isfinite() for loss in losses)
            and np.isfinite(draws).all()
        )


def test_a_long_log_s_pieces_and_half_precision_change_little(trained, halves, monkeypatch):
    whole = trained.sample(halves[1], 5, halves[0])
    monkeypatch.setattr(inputs, "_PIECE", 77)
    np.testing.assert_array_equal(trained.sample(halves[1], 5, halves[0]), whole)
    monkeypatch.setattr(inputs, "_LONG", 10)
    np.testing.assert_allclose(trained.sample(halves[1], 5, halves[0]), whole, rtol=0.005)
    assert np.isfinite(dgst.evaluate(quick_fit(halves[1]), halves[1])["log_crps"])


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_a_clear_error(cli):
    assert "trainer settings were refused" in cli("train", *SMALL, "trainer=gpu", status=2)[1]


def test_the_slurm_launcher_composes_and_a_job_survives_submission(cli):
    assert "timeout_min: 120" in cli("train", "hydra/launcher=slurm", "--cfg", "hydra")[0]
    cli("train", "-m", "hydra/launcher=submitit_local", *SMALL, "model=nte-e", "out=sweep")
    assert dgst.load("sweep/0").name == "nte-e"


def test_wandb_records_each_job_of_a_sweep_offline(tmp_path):
    places = {f"WANDB_{name}_DIR": str(tmp_path / "home") for name in ("CACHE", "CONFIG", "DATA")}
    command = [
        sys.executable,
        "-m",
        "dgst",
        "train",
        "-m",
        *SMALL,
        "model=nte-e",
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
