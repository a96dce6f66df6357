"""The compiled loops that models of formats 1 and 2 simulate with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import quick_fit, read_shop

import dgst


@pytest.mark.parametrize(
    "preset",
    [
        ["ras", "model.dependence=false"],
        ["ras", "model.dependence=false", "model.modes=0"],
        ["as", "model.load=true"],
        ["ras", "model.deep_generator=false"],
        ["mixture", "model.components=1"],
        ["mixture", "model.components=4"],
    ],
)
@pytest.mark.filterwarnings("ignore:The load leaves")
def test_the_compiled_loop_is_the_network_on_the_load_that_training_would_see(halves, preset, monkeypatch):
    """With all noise fixed, a simulated path must be what `sample` gives for that same path as a log."""
    as_released = ["model.stale=0", "arrivals=rpp", "arrivals.marks=false", "++model.adversarial_steps=0"]
    model = quick_fit(halves[0], *preset, *as_released, "model.members=1", "slow_demand=false")
    settings = model._fitted.settings
    model._fitted.settings = replace(settings, model=replace(settings.model, stale=None))
    monkeypatch.setattr("dgst.legacy.load._FROZEN_AFTER", np.inf)
    monkeypatch.setattr(torch, "randn", lambda *shape, **_: torch.full(shape, 0.7))
    monkeypatch.setattr(torch, "rand", lambda shape, **options: torch.full(shape, 0.7, dtype=options.get("dtype")))
    path = model.simulate("2h", paths=3, history=halves[0], include_open=True).query("path == 1").drop(columns="path")
    whole = read_shop(pd.concat([halves[0].to_frame().query("not open").drop(columns="open"), path]))
    past, future = whole._customers.take(slice(len(halves[0]))), whole._customers.take(slice(len(halves[0]), None))
    assert len(future) > 50 and future.duration.std() > 1
    np.testing.assert_allclose(future.duration, model.sample(dgst.Log(future), 1, dgst.Log(past))[:, 0], rtol=1e-3)
