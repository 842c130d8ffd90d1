"""The kernels against their definition in PyTorch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import KINDS, gaussian, random_positions
from hypothesis import given, settings
from hypothesis import strategies as st

from unfolded_isac import PowerLimit, Problem, solve
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.methods.backends import prepare_network
from unfolded_isac.methods.pieces import piecewise, whole_piece
from unfolded_isac.methods.settings import Engine
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario, draw_angles, draw_channels

METHODS = ["unfolded", "preconditioned", "auto"]


def run_recipe(problem, recipe, backend):
    def work(piece, _):
        return prepare_network(recipe, piece.kind, Engine(backend)).run(piece, None)

    return piecewise(problem, whole_piece(problem), work, lambda _: 17)


@st.composite
def problems(draw):
    """Any size, with each field left out, shared, or given for each instance."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    count, users, targets = draw(st.sampled_from([1, 2, 2, 17])), draw(st.integers(1, 6)), draw(st.integers(0, 3))
    antennas, fields = draw(st.integers(1, 20)), {"noise_power_mw": 1.0}
    wider = [
        ("target_elevations_deg", -30, 30, targets),
        ("angle_uncertainty_deg", 0.1, 4, targets),
        ("elevation_uncertainty_deg", 0.1, 2, targets),
        ("channel_error_variance", 0.001, 0.1, users),
        ("antenna_power_mw", 5, 20, antennas),
        ("min_rate_bits", 0.1, 3, users),
        ("max_sidelobe_db", 5, 20, 1),
    ]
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
        *draw(st.sets(st.sampled_from(wider), max_size=4).map(sorted)),
    ]:
        if shape := draw(st.sampled_from([None, (1, 1), (1, width), (count, 1), (count, width)])):
            fields[name] = rng.uniform(low, high, shape)
    leading = draw(st.sampled_from([(), (count,)]))
    rows = gaussian(rng, *leading, 2, antennas)
    others = {
        "antenna_positions": random_positions(rng, draw(st.sampled_from(KINDS)), antennas),
        "eavesdropper_channels": gaussian(rng, *leading, 2, antennas),
        "limits": [PowerLimit("dark", rows[..., :1, :], at_most_mw=1), PowerLimit("lit", rows[..., 1:, :], None, 5)],
        "max_leakage_bits": None,
        "half_beamwidth_deg": None,
    }
    fields |= {name: others[name] for name in draw(st.sets(st.sampled_from(sorted(others)), max_size=2))}
    if not targets or fields.get("half_beamwidth_deg", 10) is None:
        fields.pop("max_sidelobe_db", None)
    if not targets and fields.get("max_leakage_bits") is not None:
        fields["max_leakage_bits"] = 0.2
    return Problem(
        draw_channels(rng, (count, users, antennas)).astype(complex),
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
    recipe = Recipe(network, run, start, Effort(data.draw(st.sampled_from([0, 0, 3])), 1e-3, 3e-3))
    ours, theirs = (run_recipe(problem, recipe, backend) for backend in ("compiled", "torch"))
    np.testing.assert_array_equal(ours.iterations, theirs.iterations)
    for name in ("beams", "artificial_noise", "rate", "leakage", "score"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5, err_msg=name)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(problems(), st.sampled_from([np.complex64, np.complex128]))
def test_the_kernels_metrics_are_those_of_the_beams_that_it_returns(problem, dtype):
    problem = replace(problem, channels=problem.channels.astype(dtype)).select([-1])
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
