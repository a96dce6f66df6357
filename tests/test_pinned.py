"""Stations and networks keep the distributions and scores that release d86e56a gave them."""

import json

import numpy as np
import pinned
import pytest

import dgst

PINS = json.loads((pinned.FOLDER / "pinned.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", pinned.CASES)
def test_a_saved_model_simulates_what_it_did(name):
    """Another seed's draws may differ by chance, which is allowed four standard errors of the difference."""
    for scenario, figures in pinned.simulations(name).items():
        for figure, (mean, error) in figures.items():
            pinned_mean, pinned_error = PINS[name]["simulations"][scenario][figure]
            allowed = 4 * np.hypot(error, pinned_error)
            assert mean == pytest.approx(pinned_mean, abs=allowed, rel=1e-4), (scenario, figure)


@pytest.mark.parametrize("name", pinned.CASES)
def test_a_saved_model_keeps_its_scores(name):
    assert pinned.scores(name) == pytest.approx(PINS[name]["scores"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["team", "sites", "unqueued", "line"])
def test_training_finds_the_system_that_it_did(name):
    model = dgst.fit(pinned.CASES[name][0](), "nte-l", overrides=["trainer.max_epochs=1"], progress=False)
    assert str(model.system) == PINS[name]["system"]
