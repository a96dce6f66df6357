import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import safetensors.torch

import dgst
from dgst.training import checkpoints

WORDS = [
    "train",
    "data=h-ps",
    "data.size=600",
    "trainer.max_epochs=3",
    "model.width=16",
    "model.batch_size=64",
    "draws=5",
    "system=none",
    "model.adversarial_steps=150",
]


def weights(run):
    return Path(run, "model/weights.safetensors").read_bytes()


@pytest.mark.slow
def test_a_run_stopped_after_any_epoch_resumes_to_the_same_model(cli, monkeypatch):
    cli(*WORDS, "out=whole")
    written, write = [], checkpoints.write_checkpoint

    def interrupting(path, *arguments):
        write(path, *arguments)
        written.append(path.stem)
        if len(written) in (2, 4, 8):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(checkpoints, "write_checkpoint", interrupting)
    for _ in range(3):
        assert "interrupted" in cli(*WORDS, "out=run", "resume=true", status=130)[1]
        assert not Path("run/model").exists()
    cli(*WORDS, "out=run", "resume=true")
    assert written == [stage for stage in ("arrivals", "distribution", "adversarial") for _ in range(3)]
    assert weights("run") == weights("whole")

    assert "Go on with seed=0," in cli(*WORDS, "out=run", "resume=true", "seed=1", status=2)[1]
    assert "another log" in cli(*WORDS, "out=run", "resume=true", "data.seed=1", status=2)[1]
    checkpoint = Path("run/checkpoints/arrivals.safetensors")
    safetensors.torch.save_file({}, checkpoint, {"dgst": json.dumps({"format": 99, "run": ""})})
    assert "Upgrade" in cli(*WORDS, "out=run", "resume=true", status=2)[1]
    checkpoint.write_bytes(b"\x80\x04 a pickle")
    assert "damaged" in cli(*WORDS, "out=run", "resume=true", status=2)[1]
    assert weights("run") == weights("whole")


@pytest.mark.slow
def test_a_mixture_resumes_with_both_its_optimisers(cli, monkeypatch):
    words, write = [*WORDS[:-1], "model=mixture", "model.members=1"], checkpoints.write_checkpoint
    cli(*words, "out=whole")

    def interrupting(path, *arguments):
        write(path, *arguments)
        if path.stem == "likelihood":
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "write_checkpoint", interrupting)
        cli(*words, "out=run", status=130)
    assert "resumed after epoch 3" in cli(*words, "out=run", "resume=true")[1]
    assert weights("run") == weights("whole")


@pytest.mark.slow
def test_other_settings_keep_an_unfinished_run_s_checkpoints_until_they_are_whole(cli, monkeypatch):
    words, write = [*WORDS[:-1], "model=nte-e", "out=run"], checkpoints.write_checkpoint

    def interrupting(*arguments):
        write(*arguments)
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "write_checkpoint", interrupting)
        cli(*words, status=130)
        first = Path("run/checkpoints/arrivals.safetensors").read_bytes()
        cli(*words, "seed=1", status=130)
        assert Path("run/checkpoints/arrivals.safetensors").read_bytes() == first
        assert "resumed after epoch 1" not in cli(*words, "seed=2", status=130)[1]
    cli(*words, "seed=1")
    cli(*words, "seed=1", "out=whole")
    assert weights("run") == weights("whole")
    assert sorted(os.listdir("run/checkpoints")) == ["arrivals.safetensors", "likelihood.safetensors"]
    curves = Path("run/curves/arrivals/metrics.csv").read_text()
    cli(*words, "seed=1", "resume=true")
    assert Path("run/curves/arrivals/metrics.csv").read_text() == curves and len(curves.splitlines()) == 4


@pytest.mark.slow
def test_a_hard_kill(cli):
    with subprocess.Popen([sys.executable, "-m", "dgst", *WORDS, "out=run"], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("run/checkpoints/distribution.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    assert not Path("run/report.html").exists()
    _, err = cli(*WORDS, "out=run")
    assert "resumed after epoch 3" in err.splitlines()[0] and dgst.load("run").name == "ras"


@pytest.mark.slow
def test_a_kill_between_the_renames_of_saving_leaves_the_earlier_model(trained, tmp_path, monkeypatch):
    trained.save(tmp_path / "model")
    rename, renamed = os.rename, []

    def once(source, target):
        if renamed:
            raise KeyboardInterrupt  # also stops the attempt to undo the first
        renamed.append(rename(source, target))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "rename", once)
        trained.save(tmp_path / "model")
    assert not (tmp_path / "model").exists() and dgst.load(tmp_path / "model").name == "ras"
