import numpy as np
import pytest
import torch
from scipy import integrate, stats

from dgst.nn.features.calendar import hour_of_week
from dgst.nn.features.profile import Profile
from dgst.nn.laws import Exponentiated, Gompertz, LogGamma, LogLomax, NormalMixture


def t(value):
    return torch.tensor(value, dtype=torch.float64)


POSITIVE = {
    **{f"slope {slope}": Gompertz(t(0.3), t(slope), t(-1.5)) for slope in (-2.0, -1e-7, 0.0, 1e-7, 0.8)},
    "mixture": Exponentiated(NormalMixture(t([0.0, 1.0, -1.0, 0.7, -1.0, 0.2])), t(-0.2), t(0.9)),
    "gamma": Exponentiated(LogGamma(t(2.5), t(0.4), 1.7), t(0.0), t(1.7)),
    "lomax": Exponentiated(LogLomax(t(3.0), t(0.5), 0.6), t(0.0), t(0.6)),
}


@pytest.mark.parametrize("name", POSITIVE)
def test_the_density_integrates_to_the_distribution_function(name):
    law = POSITIVE[name]
    for end in (0.1, 1.0, 4.0):
        mass = integrate.quad(lambda x: law.log_prob(t(x)).exp().item(), 0, end)[0]
        assert mass == pytest.approx(1 - law.log_survival(t(end)).exp().item(), abs=1e-7)
    assert law.log_survival(t(1e4)).exp() < 1e-9


@pytest.mark.parametrize("name", POSITIVE)
def test_draws_follow_the_distribution_function(name):
    law = POSITIVE[name]
    draws = law.sample(20_000, torch.Generator().manual_seed(0))
    assert stats.kstest(draws, lambda x: 1 - law.log_survival(t(x)).exp().numpy()).pvalue > 0.001


@pytest.mark.parametrize("slope", [-2.0, 0.0, 0.8])
def test_the_likelihood_is_eq_1_of_the_intensity(slope):
    def intensity(x):
        return np.exp(0.3 + slope * x) + np.exp(-1.5)

    expected = np.log(intensity(1.7)) - integrate.quad(intensity, 0, 1.7)[0]
    assert POSITIVE[f"slope {slope}"].log_prob(t(1.7)).item() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("slope", [-0.5, 0.0, 1e-6])
def test_the_slope_has_a_gradient_through_zero(slope):
    assert torch.autograd.gradcheck(lambda w: Gompertz(t(0.3), w, t(-1.0)).log_prob(t(2.0)), t(slope).requires_grad_())


def test_families_are_scipy_s():
    x = np.array([0.05, 1.0, 30.0, 300.0])
    for name, law in {
        "gamma": stats.gamma(2.5, scale=np.exp(-0.4)),
        "lomax": stats.lomax(3, scale=np.exp(0.5)),
    }.items():
        np.testing.assert_allclose(POSITIVE[name].log_prob(t(x)), law.logpdf(x), rtol=1e-6)
        np.testing.assert_allclose(POSITIVE[name].log_survival(t(x)), law.logsf(x), rtol=1e-5)


@pytest.mark.parametrize("value", [-1.0, 1.0, 7.0])
def test_the_gamma_survival_has_a_gradient_in_its_shape(value):
    inputs = (t(1.8).requires_grad_(), t(0.2).requires_grad_())
    assert torch.autograd.gradcheck(lambda shape, rate: LogGamma(shape, rate, 1.0).log_survival(t(value)), inputs)


def test_operational_time_is_the_integral_of_the_pace():
    rng = np.random.default_rng(0)
    pace = rng.exponential(size=168)
    profile = Profile(pace / pace.mean())
    wall, gap = 1.7e9 + rng.integers(0, 10**6, 5), rng.integers(1, 10**6, 5)
    passed = profile.operational(wall, gap)
    by_seconds = [
        (pace / pace.mean())[hour_of_week(start + np.arange(length) + 0.5)].sum()
        for start, length in zip(wall, gap, strict=True)
    ]
    np.testing.assert_allclose(passed, by_seconds, rtol=1e-8)
    np.testing.assert_allclose(profile.real(wall, passed), gap, rtol=1e-8)
