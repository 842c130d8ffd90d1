"""The shipped weights against a general solver, on instances that they have not seen."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from unfolded_isac import Problem, solve
from unfolded_isac.network.checkpoint import read_provenance, shipped
from unfolded_isac.system.simulation.scenario import Scenario

FIXTURES = Path(__file__).parents[1] / "fixtures"
SCENARIOS = {
    "roomy": Scenario(),
    "crowded": Scenario(antennas=8),
    "uneven": Scenario(path_loss_spread_db=20, min_fairness=0.8),
    "pooled": Scenario(power_sharing="pooled"),
    "tight": Scenario(antennas=8, targets=2),
    "sector": Scenario(angle_uncertainty_deg=3),
    "listeners": Scenario(eavesdroppers=3),
}


@cache
def solved(name):
    problem = SCENARIOS[name].draw(np.random.default_rng(7), 24)
    return solve(replace(problem, noise_power_mw=np.resize([100, 10, 1, 0.1], 24)), "slsqp")


@pytest.mark.parametrize(
    ("name", "shares"),
    [
        ("roomy", (0.997, 0.998, 0.999)),
        ("crowded", (0.98, 0.993, 0.997)),
        ("uneven", (0.98, 0.993, 0.997)),
        ("pooled", (0.98, 0.993, 0.997)),
        ("tight", (0.7, 0.92, 0.995)),
        ("sector", (0.95, 0.98, 0.99)),
        ("listeners", (0.95, 0.98, 0.99)),
    ],
)
def test_the_networks_come_close_to_slsqp(name, shares):
    best = solved(name)
    for method, share in zip(("unfolded", "preconditioned", "auto"), shares, strict=True):
        assert solve(best.problem, method).score.sum() >= share * best.score.sum(), method


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_the_layers_improve_on_the_start(method):
    problem = solved("crowded").problem
    assert solve(problem, method).score.sum() > solve(problem, method, iterations=0).score.sum()


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_the_files_are_small_and_say_how_they_were_made(method):
    provenance = read_provenance(shipped(method))
    assert shipped(method).stat().st_size < 1e6
    assert provenance["command"].startswith("python train.py")
    assert provenance["command"] in (shipped(method).parent / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_weights_of_format_version_1_give_the_beams_that_they_gave(method, backend):
    saved = np.load(FIXTURES / "weights_v1" / "beams.npz")
    problem = Problem(saved["channels"], [-20.0, 30.0], 1.0)
    design = solve(problem, method, checkpoint=FIXTURES / "weights_v1" / f"{method}.safetensors", backend=backend)
    np.testing.assert_allclose(design.beams, saved[method], atol=1e-6)


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_a_large_array_at_high_power_is_no_worse_than_null_steering(method):
    problem = Scenario(antennas=64, total_power_mw=4e4).draw(np.random.default_rng(0), 16)
    assert solve(problem, method).score.sum() > 0.995 * solve(problem, "null_steering").score.sum()
