import numpy as np
import pytest

from unfolded_isac.system.simulation.scenario import Scenario


@pytest.fixture
def problem():
    return Scenario(antennas=8, users=2).draw(np.random.default_rng(0), 5)


@pytest.fixture(scope="session")
def zero_forcing():
    def beams(problem):
        found = np.linalg.pinv(problem.channels)
        return 3 * found / np.linalg.norm(found, axis=-2, keepdims=True)

    return beams
