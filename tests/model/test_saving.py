import json
import os
import subprocess
import sys

import pytest

import dgst


@pytest.fixture
def saved(trained, tmp_path):
    trained.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.slow
def test_a_model_is_two_files_and_opens_from_the_folder_above(saved):
    assert sorted(file.name for file in saved.iterdir()) == ["model.json", "weights.safetensors"]
    assert dgst.load(saved.parent).name == "ras"


@pytest.mark.slow
def test_loading_and_sampling_import_no_training_framework(saved):
    script = f"""
import sys, dgst, pandas as pd
frame = pd.DataFrame(dict(arrival=pd.to_datetime(["2024-01-01 10:00"]), duration=5.0, kind="slow", size=0.5))
print(dgst.load({str(saved)!r}).sample(dgst.read_log(frame, covariates=["kind", "size"])).shape)
print([name for name in ("pytorch_lightning", "hydra", "wandb", "matplotlib", "scipy.stats") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).splitlines() == ["(1, 100)", "[]"]


def edit(folder, change):
    description = json.loads((folder / "model.json").read_text())
    change(description)
    (folder / "model.json").write_text(json.dumps(description))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: os.truncate(folder / "weights.safetensors", 1000), "truncated"),
        (lambda folder: (folder / "weights.safetensors").unlink(), "missing"),
        (lambda folder: os.truncate(folder / "model.json", 100), "damaged"),
        (lambda folder: (folder / "model.json").write_text('{"layers": 3}'), "not written by dgst"),
        (lambda folder: (folder / "model.json").unlink(), "No saved model"),
        (lambda folder: edit(folder, lambda each: each.update(format=99)), "format 99.*Upgrade"),
        (lambda folder: edit(folder, lambda each: each["config"]["model"].update(width=7)), "does not fit"),
    ],
)
def test_a_damaged_model_is_a_clear_error(saved, damage, message):
    damage(saved)
    with pytest.raises(dgst.InputError, match=message):
        dgst.load(saved)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_model_whole(trained, saved, monkeypatch):
    before = {file.name: file.read_bytes() for file in saved.iterdir()}

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        trained.save(saved)
    assert {file.name: file.read_bytes() for file in saved.iterdir()} == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_saving_replaces_a_model_and_nothing_else(trained, saved):
    trained.save(saved)
    (saved / "notes.txt").write_text("mine")
    with pytest.raises(dgst.InputError, match="something other"):
        trained.save(saved)
    assert (saved / "notes.txt").read_text() == "mine"
