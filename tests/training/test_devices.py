"""Other devices and precisions, threads, and what the config hands to Lightning."""

import imitated_device
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from conftest import QUICK, quick_fit, read_shop, shop

import dgst
from dgst.configuration import training_config
from dgst.nn.features import inputs
from dgst.settings import Settings
from dgst.training.sizing import sized
from dgst.training.stage import Stage
from dgst.utils import devices, threads

SMALL = ["data=h-ps", "data.size=500", "draws=5", "system=none", *QUICK]
KINDS = [
    ["ras", "model.adversarial_steps=20"],
    ["as", "model.adversarial_steps=20"],
    ["ras", "model.modes=0", "model.critic_window=3", "model.adversarial_steps=20"],
    ["ate", "experiment=paper", "model.critic_knots=0"],
    ["auto", "model.members=1", "model.generators=1", "arrivals=lognormal"],
    *([f"ns-{family}"] for family in "gepc"),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=" ".join)
def test_every_kind_of_model_stays_on_an_imitated_device(kind, monkeypatch):
    frame = shop(200)
    frame.loc[::20, "closed"] = None
    train, test = read_shop(frame, open_rows="staying").split(0.2)
    step, steps = Stage.training_step, []

    def watched(stage, batch, index):
        before = (device.operations, device.reads, device.copies)
        step(stage, batch, index)
        steps.append(np.subtract((device.operations, device.reads, device.copies), before))

    monkeypatch.setattr(Stage, "training_step", watched)
    # The imitation takes long over each step of an LSTM, padding included.
    monkeypatch.setattr("dgst.nn.features.arrivals._DEVICE_CHUNK", 50)
    monkeypatch.setattr("dgst.model.fitted._LONGEST_BLOCK", 32)
    options = [
        "arrivals.window=4",
        "system=none",
        "slow_demand=false",
        "+trainer.limit_train_batches=4",
        *imitated_device.OVERRIDES,
    ]
    with imitated_device.imitated() as device:
        model = quick_fit(train, *kind, *options)
        trained = device.operations
        draws, scores = model.sample(test, 200, train), dgst.evaluate(model, test, train, draws=200)
    operations, reads, copies = np.transpose(steps)
    assert operations.min() > 50 and not reads.any() and not copies.any() and device.operations > trained + 50
    model.to("cpu")
    assert np.median(draws) == pytest.approx(np.median(model.sample(test, 200, train)), rel=0.05)
    assert scores["log_crps"] == pytest.approx(dgst.evaluate(model, test, train, draws=200)["log_crps"], rel=0.03)


def test_the_imitated_device_notices_mixing_and_reading():
    with imitated_device.imitated() as device:
        values = torch.ones(3, device=imitated_device.DEVICE)
        with pytest.raises(RuntimeError, match="mixes"):
            values + torch.ones(3)
        assert values.sum().item() == 3 and device.reads == 1


def scaled_half_precision():
    """What Lightning builds for 16-mixed on a GPU. The scale is too large at first, so steps overflow."""
    return pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**24))


@pytest.mark.slow
@pytest.mark.parametrize(
    "precision", ["+trainer.precision=bf16-mixed", "+trainer.plugins={_target_:test_devices.scaled_half_precision}"]
)
def test_mixed_precision_learns_what_full_precision_does(halves, precision):
    options = ["trainer.max_epochs=3", "model.adversarial_steps=20", "model.ensemble=2", "system=none"]
    full, mixed = (dgst.evaluate(quick_fit(halves[0], "ras", *options, *more), halves[1]) for more in ([], [precision]))
    assert mixed["log_crps"] != full["log_crps"] and mixed["log_crps"] < 1.25 * full["log_crps"]
    assert mixed["log_crps"] < 0.7 * mixed["resample"]["log_crps"]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("trainer=gpu", "this machine has 0"),
        ("trainer.accelerator=mps", "float64"),
        ("trainer.devices=0,1", "names GPUs"),
        ("trainer.devices=0", "at least 1"),
        ("+trainer.precision=bf16-true", "bf16-mixed"),
        ("+trainer.callbacks={_target_:no.such.Thing}", "refused"),
    ],
)
def test_what_cannot_work_is_refused(cli, word, message):
    assert message in cli("train", *SMALL, word, status=2)[1]


@pytest.mark.parametrize(
    ("accelerator", "asked", "count"),
    [("cpu", "auto", 1), ("cpu", -1, 1), ("auto", "auto", 4), ("gpu", -1, 4), ("cuda", [1, 3], 2), ("cpu", 3, 3)],
)
def test_the_number_of_devices(accelerator, asked, count, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert devices.processes_here({"accelerator": accelerator, "devices": asked}) == count


@pytest.mark.slow
def test_callbacks_and_loggers_come_from_the_config(cli, tmp_path):
    saver = "+trainer.callbacks=[{_target_:pytorch_lightning.callbacks.ModelCheckpoint,dirpath:saved}]"
    logger = "+trainer.logger={_target_:pytorch_lightning.loggers.CSVLogger,save_dir:own}"
    cli("train", *SMALL, "model=nte-e", "trainer.devices=auto", saver, logger, "out=run")
    assert len(list(tmp_path.glob("saved/*.ckpt"))) == len(list(tmp_path.glob("own/*/*/metrics.csv"))) == 2
    assert (tmp_path / "run/curves/arrivals/metrics.csv").exists()


@pytest.mark.slow
def test_fit_leaves_the_random_state_alone(halves, monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: pytest.fail("every GPU was seeded"))
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    quick_fit(halves[1])
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()


def test_batches_and_rates_grow_with_the_log_and_the_device_unless_they_are_given():
    def model(rows, is_on_cpu, *overrides):
        return sized(Settings.from_config(training_config("ras", 0, overrides)), rows, is_on_cpu).model

    small, large, on_gpu = model(5000, True), model(10**7, True), model(10**7, False)
    assert small.batch_size < large.batch_size < on_gpu.batch_size
    assert small.learning_rate < large.learning_rate < on_gpu.learning_rate
    given = model(10**7, False, "model.batch_size=64")
    assert (given.batch_size, given.learning_rate) == (64, small.learning_rate)


@pytest.mark.parametrize(("variable", "inside"), [("", 1), ("4", 4)])
def test_small_work_takes_one_thread_unless_the_user_chose(variable, inside, monkeypatch):
    count = [4]
    monkeypatch.setattr(torch, "get_num_threads", lambda: count[0])
    monkeypatch.setattr(torch, "set_num_threads", lambda number: count.__setitem__(0, number))
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    with threads.few_threads():
        assert (count[0], threads.available_threads()) == (inside, 4)
    assert count == [4]


@pytest.mark.slow
def test_a_long_log_s_pieces_and_half_precision_change_little(trained, halves, monkeypatch):
    whole = trained.sample(halves[1], 5, halves[0])
    monkeypatch.setattr(inputs, "_PIECE", 77)
    np.testing.assert_array_equal(trained.sample(halves[1], 5, halves[0]), whole)

    def quantiles():
        """Rounding can hand a single draw to another mode, so every customer's distribution is compared."""
        return np.quantile(trained.sample(halves[1], 1000, halves[0]), [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)

    exact = quantiles()
    monkeypatch.setattr(inputs, "_LONG", 10)
    rounded = quantiles()
    assert not np.array_equal(rounded, exact)
    np.testing.assert_allclose(rounded, exact, rtol=0.02)
    assert np.isfinite(dgst.evaluate(quick_fit(halves[1]), halves[1])["log_crps"])
