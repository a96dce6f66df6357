"""The researcher's interface: stages under a plain Trainer, the networks, the intensity and the plots."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from conftest import QUICK, quick_fit, read_shop, shop
from matplotlib import pyplot
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import EarlyStopping
from scipy.integrate import trapezoid

import dgst
from dgst import nn, plots
from dgst.logs.log import customers_of
from dgst.training import Adversarial, ArrivalsStage, LikelihoodStage, Recipe, WarmStart

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(scope="module")
def frame():
    return shop(600)


@pytest.fixture(scope="module")
def model(frame):
    return quick_fit(read_shop(frame), "ras", "model.adversarial_steps=0")


def weights(network):
    return torch.nn.utils.parameters_to_vector(network.parameters()).detach().clone()


def stage_and_data(kind, frame):
    recipe = Recipe(read_shop(frame), "mixture" if kind is LikelihoodStage else "ras", overrides=QUICK)
    if kind is ArrivalsStage:
        return kind(recipe.arrivals, recipe.settings.arrivals), recipe.arrival_data()
    network = recipe.service()
    networks = [network, recipe.critic()] if kind is Adversarial else [network]
    return kind(*networks, recipe.settings.model), recipe.service_data(network)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ArrivalsStage, LikelihoodStage, WarmStart, Adversarial])
def test_a_stage_trains_under_lightnings_defaults(kind, frame, tmp_path):
    stage, data = stage_and_data(kind, frame)
    before = weights(stage.network)
    stopping = EarlyStopping("validation")
    trainer = pl.Trainer(max_epochs=2, callbacks=[stopping], default_root_dir=tmp_path)
    trainer.fit(stage, datamodule=data)
    assert len(stage.curve) == 2 and not torch.equal(weights(stage.network), before)
    assert stopping.best_score.item() == pytest.approx(min(validation for _, validation in stage.curve))
    assert trainer.callback_metrics["training"].item() == pytest.approx(stage.curve[-1][0])
    assert trainer.global_step == 2 * data.steps
    (checkpoint,) = tmp_path.rglob("*.ckpt")

    opened = kind.load_from_checkpoint(checkpoint)
    assert torch.equal(weights(opened.network), weights(stage.network)) and opened.curve == stage.curve
    (found,) = pl.Trainer(**BARE).validate(opened, datamodule=data, verbose=False)
    assert found["validation"] == pytest.approx(stopping.best_score.item(), rel=1e-4) and opened.curve == stage.curve
    assert trainer.test(stage, datamodule=data, verbose=False) == [{"test": pytest.approx(found["validation"])}]


@pytest.mark.slow
def test_a_stage_goes_on_from_lightnings_checkpoint_as_if_never_stopped(frame, tmp_path):
    whole, data = stage_and_data(WarmStart, frame)
    pl.Trainer(max_epochs=2, **BARE).fit(whole, datamodule=data)
    first, data = stage_and_data(WarmStart, frame)
    pl.Trainer(max_epochs=1, default_root_dir=tmp_path).fit(first, datamodule=data)
    second, data = stage_and_data(WarmStart, frame)
    pl.Trainer(max_epochs=2, **BARE).fit(second, datamodule=data, ckpt_path=next(tmp_path.rglob("*.ckpt")))
    assert second.curve == whole.curve and torch.equal(weights(second.network), weights(whole.network))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [WarmStart, Adversarial])
def test_an_extra_loss_on_waits_shortens_the_durations(kind, frame):
    log = read_shop(frame)

    def train(strength):
        recipe = Recipe(log, overrides=[*QUICK, "model.generator_learning_rate=4e-3"])

        class Impatient(kind):
            def extra_loss(self, batch):
                drawn, _ = self.network.sample(batch, 1, self.generator)
                arrivals = batch["arrival"].T.cummax(1).values  # padding is out of order
                return strength * dgst.queues.fifo(arrivals, recipe.durations(drawn)[..., 0].T).wait.mean()

        network = recipe.service()
        networks = [network, recipe.critic()] if kind is Adversarial else [network]
        stage = Impatient(*networks, recipe.settings.model)
        pl.Trainer(max_epochs=1, **BARE).fit(stage, datamodule=recipe.service_data(network, times=True))
        return np.log(recipe.model(network).sample(log, 10)).mean()

    assert train(1.0) < train(0.0) - 0.01


@pytest.mark.slow
def test_the_networks_are_public_classes(model):
    networks = model.networks
    assert isinstance(networks, torch.nn.ModuleDict) and isinstance(networks["arrivals"], nn.RPP)
    assert isinstance(networks["service"], nn.Blend) and isinstance(networks["service"][0], nn.Generator)
    assert isinstance(networks["service"][0].context, nn.Context)


@pytest.fixture(scope="module", params=["rpp", "lognormal"])
def poisson(request):
    """A log with no dates and half an arrival per unit of time, and a model of it with each head."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arrival": rng.exponential(2, 3000).cumsum(), "duration": rng.exponential(1, 3000)})
    return table, quick_fit(dgst.read_log(table), "nte-e", f"arrivals={request.param}", "trainer.max_epochs=3")


@pytest.mark.slow
def test_the_intensity_integrates_to_the_negative_log_survival(poisson):
    table, model = poisson
    log = dgst.read_log(table[:100])
    elapsed = np.geomspace(1e-5, 5, 2000)
    rates = model.intensity(log, table["arrival"][99] + elapsed)
    network = model.networks["arrivals"]
    law = network.law(network.states(customers_of(log))[-1])
    expected = -law.log_survival(torch.tensor(5 / network.unit)).item()
    assert trapezoid(rates, elapsed) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_intensity_is_near_the_rate_of_a_poisson_log(poisson):
    table, model = poisson
    rates = model.intensity(table, np.linspace(100, 5000, 1000))
    assert rates.mean() == pytest.approx(0.5, rel=0.1) and rates.std() < 0.15


@pytest.mark.slow
def test_the_intensity_ignores_later_arrivals_and_reads_the_history(poisson):
    table, model = poisson
    times = np.linspace(table["arrival"][150], table["arrival"][200], 50)
    rates = model.intensity(table, times)
    assert np.allclose(model.intensity(table[:200], times), rates, rtol=1e-5)
    assert np.allclose(model.intensity(table[150:], times, history=table[:150]), rates, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["table", "path"])
def test_a_model_reads_raw_input_with_its_own_options(form, model, frame, tmp_path):
    raw = [frame[400:], frame[:400]]
    log, history = map(read_shop, raw)
    if form == "path":
        paths = [tmp_path / "log.csv", tmp_path / "history.csv"]
        for part, path in zip(raw, paths, strict=True):
            part.to_csv(path, index=False)
        raw = paths
    raw_log, raw_history = raw
    assert np.array_equal(model.sample(raw_log, 5, raw_history), model.sample(log, 5, history))
    assert model.predict(raw_log, raw_history, draws=50).equals(model.predict(log, history, draws=50))
    assert model.simulate("1h", 2, raw_history).equals(model.simulate("1h", 2, history))
    assert dgst.evaluate(model, raw_log, raw_history, draws=5) == dgst.evaluate(model, log, history, draws=5)
    raw_plan, plan = (dgst.staff(model, past, horizon="1h", paths=10) for past in (raw_history, history))
    assert raw_plan.schedule.equals(plan.schedule)


@pytest.mark.slow
@pytest.mark.parametrize("name", plots.__all__)
def test_every_plot_draws_on_the_given_axes_alone(name, model, frame):
    ax, other = Figure().subplots(2)
    figures = pyplot.get_fignums()
    assert getattr(plots, name)(model, frame[400:], frame[:400], ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data() and ax.get_title() and not other.has_data()
    assert pyplot.get_fignums() == figures


@pytest.mark.slow
def test_the_plotted_intensity_is_the_models(poisson):
    table, model = poisson
    ax = plots.intensity(model, table)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)
    times, rates = ax.lines[0].get_data()
    assert np.allclose(rates, model.intensity(table, times))


@pytest.mark.slow
def test_a_plot_refuses_what_is_not_one_axes(model, frame):
    with pytest.raises(dgst.InputError, match="one matplotlib Axes"):
        plots.qq(model, frame, ax=Figure().subplots(2))


@pytest.mark.slow
def test_a_new_network_needs_one_class_and_one_preset(cli, halves):
    class Logistic(nn.Service):
        kind = "logistic"

        def __init__(self, context, never):
            super().__init__(context, never)
            self.head = torch.nn.Linear(context.width, 2)

        def served(self, inputs, context, draws, generator, state):
            centre, spread = self.head(context).split(1, -1)
            level = torch.rand(*context.shape[:-1], draws, generator=generator, device=context.device)
            return centre + torch.nn.functional.softplus(spread) * level.logit(1e-6), state

    Path("mine/model").mkdir(parents=True)
    Path("mine/model/logistic.yaml").write_text(
        "defaults: [base/common@_here_, _self_]\nname: logistic\nkind: logistic\n"
    )
    shop().to_csv("shop.csv", index=False)
    words = ["model=logistic", "data.covariates=[kind,size]", "model.batch_size=64", "trainer.max_epochs=10"]
    cli("train", "shop.csv", *words, "--config-dir", "mine", "out=run")
    model = dgst.load("run")
    scores = dgst.evaluate(model, halves[1], halves[0])
    assert isinstance(model.networks["service"][0], Logistic)
    assert scores["log_crps"] < 0.6 * scores["resample"]["log_crps"]
    assert model.simulate("2h", paths=2)["duration"].between(1, 1e5).all()
