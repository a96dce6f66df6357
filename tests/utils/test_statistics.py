"""The statistics under the scores, against closed forms and scipy."""

import numpy as np
import pytest
from scipy import stats

from dgst.utils.crps import crps
from dgst.utils.occupancy import mean_in_system
from dgst.utils.survival import kaplan_meier, survival_quantiles


def test_crps_is_unbiased_for_the_closed_form_even_with_three_draws():
    draws = np.sort(np.random.default_rng(0).standard_normal((200_000, 3)), axis=1)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(draws, np.full(len(draws), 0.7)).mean() == pytest.approx(exact, abs=3e-3)


def test_kaplan_meier_is_scipy_s():
    rng = np.random.default_rng(0)
    durations, is_open = rng.integers(1, 40, 500).astype(float), rng.random(500) < 0.4
    times, share = kaplan_meier(durations, is_open)
    np.testing.assert_allclose(
        share, stats.ecdf(stats.CensoredData.right_censored(durations, is_open)).sf.evaluate(times)
    )
    assert survival_quantiles(np.array([1.0, 2, 5, 5]), np.array([0, 0, 1, 1], bool), 4).tolist() == [
        1,
        2,
        np.inf,
        np.inf,
    ]


def test_the_number_in_the_system_is_a_time_average():
    found = mean_in_system(np.array([-1.0, 1, 3]), np.array([2.0, np.inf, 3.5]), np.array([0.0, 2, 4]))
    np.testing.assert_allclose(found, [1.5, 1.25])
