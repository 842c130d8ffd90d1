"""The kernels against their definition in PyTorch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from unfolded_isac import Problem, solve
from unfolded_isac.methods.networks import Settings, run_network
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.scenario import Scenario, draw_angles, draw_channels

METHODS = ["unfolded", "preconditioned"]


@st.composite
def problems(draw):
    """Any size, with each field left out, shared, or given for each instance."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    count, users, targets = draw(st.sampled_from([1, 2, 17])), draw(st.integers(1, 6)), draw(st.integers(0, 3))
    fields = {"noise_power_mw": 1.0}
    for name, low, high, width in [
        ("noise_power_mw", 0.1, 10, users),
        ("target_noise_power_mw", 0.1, 10, 1),
        ("target_gain", 0.5, 2, targets),
        ("total_power_mw", 100, 200, 1),
        ("user_power_mw", 5, 15, users),
        ("max_leakage_bits", 0.05, 1, targets),
        ("min_sensing_power_mw", 0.5, 4, targets),
        ("half_beamwidth_deg", 8, 14, 1),
        ("min_fairness", 0, 0.9, 1),
        ("weights", 0.2, 1, users),
    ]:
        if shape := draw(st.sampled_from([None, (1, 1), (1, width), (count, 1), (count, width)])):
            fields[name] = rng.uniform(low, high, shape)
    return Problem(
        draw_channels(rng, (count, users, draw(st.integers(1, 20)))).astype(complex),
        draw_angles(rng, count, targets),
        power_sharing=draw(st.sampled_from(["per_user", "pooled"])),
        antenna_spacing=draw(st.sampled_from([0.5, 0.42])),
        **fields,
    )


@pytest.mark.parametrize(("layer", "learn"), [("nqt", "all"), ("nqt", "kappa"), ("preconditioned", "all")])
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(problems(), st.data())
def test_any_network_gives_the_same_design_on_any_problem(perturbed, layer, learn, problem, data):
    layers = data.draw(st.integers(learn == "kappa", 4))
    hidden, seed = data.draw(st.sampled_from([1, 7, 32, 40])), data.draw(st.integers(0, 9))
    network, run = perturbed(layer, layers, seed, hidden=hidden, learn=learn), data.draw(st.integers(0, layers))
    start = data.draw(st.sampled_from(["regularised", "matched_filter"]))
    ours, theirs = (run_network(problem, network, run, Settings(start, way, False)) for way in ("compiled", "torch"))
    for name in ("beams", "artificial_noise", "rate", "leakage", "score"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5, err_msg=name)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(problems(), st.sampled_from([np.complex64, np.complex128]))
def test_the_kernels_metrics_are_those_of_the_beams_that_it_returns(problem, dtype):
    problem = replace(problem, channels=problem.channels.astype(dtype))
    design = solve(problem, "unfolded", backend="compiled")
    expected = vars(measure(problem.batch(), torch.tensor(design.beams), torch.tensor(design.artificial_noise)))
    assert list(design.margins) == list(expected["margins"])
    for found, wanted in ((design.margins, expected.pop("margins")), (vars(design), expected)):
        for name, value in wanted.items():
            np.testing.assert_allclose(found[name], value, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scenario", [{"snr_db": 30}, {"users": 8, "targets": 2}, {"path_loss_spread_db": 30}], ids=str)
def test_single_precision_scores_as_pytorch_does(method, scenario):
    problem = Scenario(**scenario).draw(np.random.default_rng(0), 64)
    ours, theirs = (solve(problem, method, backend=backend).score.sum() for backend in ("compiled", "torch"))
    assert ours == pytest.approx(theirs, rel=5e-4)
