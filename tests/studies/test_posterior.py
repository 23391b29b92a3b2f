"""Simulation-based calibration, in a small run."""

import numpy as np
import pytest

from tests.simulations import posterior


@pytest.mark.slow
def test_ranks_are_uniform_only_in_the_selective_posterior():
    event = posterior.event_of()
    found = posterior.ranks(event, *posterior.prior_predictive(event, 200, 0))
    share, error, _, p_value = posterior.summary(found["selective"], np.sign(event.estimate))
    assert abs(share - 0.9) < 3.5 * error
    assert p_value > 1e-3
    assert posterior.summary(found["unadjusted"], np.sign(event.estimate))[3] < 1e-10
