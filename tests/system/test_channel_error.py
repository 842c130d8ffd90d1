import numpy as np
import pytest

from unfolded_isac import Problem, assess
from unfolded_isac.system.simulation.scenario import draw_channels


@pytest.mark.parametrize("variance", [1e-3, 0.1, 2.0])
def test_the_reported_rate_is_a_lower_bound_on_the_mean_over_drawn_errors(variance):
    rng, variances = np.random.default_rng(0), variance * np.array([1, 0.5, 2])
    estimate, jam = draw_channels(rng, (1, 3, 6))[0], 0.3 * draw_channels(rng, (1, 1, 6))[0, 0]
    beams = 5 * np.linalg.pinv(estimate)
    reported = assess(Problem(estimate, [], 0.1, channel_error_variance=variances), beams, jam).rate

    errors = np.sqrt(variances)[:, None] * draw_channels(rng, (20_000, 3, 6))
    received = abs((estimate + errors) @ np.c_[beams, jam]) ** 2
    wanted = received.diagonal(axis1=1, axis2=2)
    delivered = np.log2(1 + wanted / (received.sum(-1) - wanted + 0.1)).mean(0)
    assert (reported <= delivered).all()
    assert (reported > delivered - 1.5).all()
