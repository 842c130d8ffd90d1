"""The package's metrics and the plain statement of the problem agree on designs that neither of them made."""

import numpy as np
import pytest
import torch
from geometries import FEATURES, MIXTURES, gaussian, wide_problem
from statement import verdict

from unfolded_isac.system.metrics import measure, objective


@pytest.mark.parametrize("features", [*zip(FEATURES), *MIXTURES], ids="+".join)
def test_the_metrics_are_those_of_the_statement(features):
    problem, rng = wide_problem(0, *features, count=2), np.random.default_rng(1)
    batch, beams, noise = problem.batch(), gaussian(rng, 2, 12, 2), gaussian(rng, 2, 12, 3)
    for combiners in (None, gaussian(rng, 2, 2, 2)) if problem.user_antennas else (None,):
        found = measure(batch, *(part if part is None else torch.tensor(part) for part in (beams, noise, combiners)))
        expected = verdict(problem.select([1]), beams[1], noise[1], None if combiners is None else combiners[1])
        np.testing.assert_allclose(found.sinr[1], expected.sinr, rtol=1e-9)
        np.testing.assert_allclose(found.leakage[1], expected.leakage, rtol=1e-4)
        margins = {name: margin[1].item() for name, margin in found.margins.items()}
        assert margins == pytest.approx(expected.margins, rel=1e-4, abs=1e-6)
        aim = objective(found.secrecy_rate, batch.weights, "max_min" in features)
        assert aim[1].item() == pytest.approx(expected.secrecy, abs=1e-4)
