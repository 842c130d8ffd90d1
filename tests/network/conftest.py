from dataclasses import replace

import numpy as np
import pytest

from unfolded_isac.system.scenario import Scenario


@pytest.fixture(params=["nqt", "preconditioned"])
def network(request, perturbed):
    return perturbed(request.param)


@pytest.fixture(params=["per_user", "pooled"])
def sharing(request):
    return request.param


@pytest.fixture
def draw():
    """Seeded problems in double precision, with uneven weights."""

    def problem(count=4, **scenario):
        rng = np.random.default_rng(0)
        drawn = Scenario(**scenario).draw(rng, count)
        return replace(drawn, channels=drawn.channels.astype(complex), weights=rng.uniform(0.5, 1.5, drawn.shape[:2]))

    return problem
