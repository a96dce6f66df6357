import numpy as np
import pytest
from scipy import integrate, linalg, stats

import dgst
from dgst.configuration import compose
from dgst.datasets.hawkes import Hawkes
from dgst.datasets.phase_type import PhaseType
from dgst.datasets.synthetic import generate, mean_queue_length

RATES = [[-3, 2, 0.5], [0.2, -1, 0.3], [0, 0.4, -2]]
LAW = PhaseType([0.6, 0.3, 0.1], RATES)


def system(name, *overrides):
    return generate(compose("inspect", [f"data={name}", *overrides])["data"])


@pytest.mark.parametrize("process", [Hawkes(), Hawkes(initial=0.2), Hawkes(2, 2, 0.75, 1, 3, 8)])
def test_arrivals_pass_time_rescaling(process):
    times = process.sample(3000, np.random.default_rng(0))
    excited, inhibited, rescaled = process.initial - process.baseline, 0.0, []
    for gap in np.diff(times, prepend=0):
        grid = np.linspace(0, gap, 101)
        fading = (excited * np.exp(-process.decay * grid), inhibited * np.exp(-process.inhibition_decay * grid))
        rate = process.baseline + fading[0] - fading[1]
        rescaled.append(integrate.simpson(np.logaddexp(0, rate) if process.inhibition else rate, x=grid))
        excited, inhibited = fading[0][-1] + process.jump, fading[1][-1] + process.inhibition
    assert stats.kstest(rescaled, "expon").pvalue > 0.001


def test_the_hawkes_rate_is_the_closed_form():
    assert 400_000 / Hawkes().sample(400_000, np.random.default_rng(0))[-1] == pytest.approx(1 / (1 - 0.75), rel=0.02)


def test_phase_type_draws_follow_the_matrix_exponential():
    draws = LAW.sample(3000, np.random.default_rng(0))
    assert (
        stats.kstest(draws, lambda x: 1 - (LAW.start @ linalg.expm(x[:, None, None] * LAW.rates)).sum(1)).pvalue > 0.001
    )
    assert draws.mean() == pytest.approx(LAW.mean, rel=0.06)


def test_a_shared_processor_with_poisson_arrivals_has_the_closed_form_mean():
    log = system("h-ps", "data.size=200000", "data.hawkes.jump=0", "data.hawkes.baseline=3")
    assert log.duration.mean() == pytest.approx((0.95 / 6) / (1 - 3 * 0.95 / 6), rel=0.03)


@pytest.mark.slow
def test_eq_14_has_its_known_values_and_the_simulation_follows_it():
    times = np.array([0.5, 2, 5, 10])
    exact = mean_queue_length(Hawkes(4, 1, 0.75, 1.25), LAW, times)
    np.testing.assert_allclose(exact, [1.6325, 3.6613, 3.8911, 3.6421], atol=1e-4)
    hawkes, phases = "{initial:4,decay:1.25}", f"{{start:[0.6,0.3,0.1],rates:{RATES}}}".replace(" ", "")
    log = system("h-pt", "data.runs=10000", "data.size=150", f"data.hawkes={hawkes}", f"data.phases={phases}")
    present = [((log.arrival <= time) & (log.departure > time)).sum() / 10000 for time in times]
    np.testing.assert_allclose(present, exact, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h-pt", "h-ps", "nh-pt", "nh-ps"])
def test_a_system_is_seeded(name):
    first, same, other = (system(name, "data.size=500", f"data.seed={seed}").to_frame() for seed in (0, 0, 1))
    assert len(first) == 500 and first.equals(same) and not first.equals(other)


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("h-pt", "data.hawkes.jump=1", "unstable"),
        ("h-ps", "data.capacity=3.7", "unstable"),
        ("nh-ps", "data.capacity=2", "unstable"),
        ("h-pt", "data.phases={start:[1,0],rates:[[-1,1],[1,-1]]}", "never ends"),
        ("h-pt", "data.phases.start=[1]", "must have shape"),
        ("h-pt", "data.hawkes.baseline=-1", "positive"),
        ("h-pt", "data.size=0", "data.size"),
    ],
)
def test_bad_parameters_are_a_clear_error(name, override, message):
    with pytest.raises(dgst.InputError, match=message):
        system(name, override)
