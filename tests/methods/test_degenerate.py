"""Awkward instances give finite beams and a truthful verdict, and leave their neighbours alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statement import verdict

from unfolded_isac import Problem, solve
from unfolded_isac.system.simulation.scenario import Scenario, draw_channels

pytestmark = pytest.mark.filterwarnings("ignore:.*the units look wrong")

WAYS = [
    {"method": "auto"},
    {"method": "unfolded"},
    {"method": "unfolded", "backend": "torch"},
    {"method": "preconditioned"},
    {"method": "preconditioned", "backend": "torch", "iterations": 4},
    {"method": "iterative", "iterations": 2},
    {"method": "null_steering"},
]
FLAWS = ["duplicate", "silent", "all_silent", "coincident", "60_db", "user_on_target", "endfire", "no_width"]


@st.composite
def awkward(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    users, antennas = draw(st.integers(1, 6)), draw(st.integers(1, 10))
    channels, angles, width = draw_channels(rng, (1, users, antennas))[0], rng.uniform(-70, 70, 2), 15.0
    flaws = draw(st.sets(st.sampled_from(FLAWS), max_size=2))
    if "duplicate" in flaws:
        channels[-1] = channels[0]
    if "user_on_target" in flaws:
        channels[0] = np.exp(-1j * np.pi * np.sin(np.deg2rad(angles[0])) * np.arange(antennas))
    channels[-1] *= 0 if "silent" in flaws else 1e-3 if "60_db" in flaws else 1
    channels *= "all_silent" not in flaws
    angles[0] = 90 if "endfire" in flaws else angles[0]
    angles[1] = angles[0 if "coincident" in flaws else 1]
    return Problem(
        channels.astype(draw(st.sampled_from([np.complex64, np.complex128]))),
        angles[: 2 if "coincident" in flaws else draw(st.integers(0, 2))],
        noise_power_mw=draw(st.sampled_from([100.0, 1.0, 0.01])),
        power_sharing=draw(st.sampled_from(["per_user", "pooled"])),
        half_beamwidth_deg=0.0 if "no_width" in flaws else width,
        min_fairness=draw(st.sampled_from([0.0, 0.5, 1.0])),
    )


@pytest.mark.parametrize("way", WAYS, ids=str)
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(awkward())
def test_the_output_is_finite_and_the_verdict_true(way, problem):
    design = solve(problem, **way)
    for values in (design.beams, design.artificial_noise, design.sinr, design.leakage, design.fairness, design.score):
        assert np.isfinite(values).all()
    assert design.feasible == verdict(problem, design.beams, design.artificial_noise).feasible


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("factor", [0.0, 1e-30, 1e25])
def test_one_bad_instance_does_not_spoil_its_batch(way, factor):
    problem = Scenario(users=2).draw(np.random.default_rng(0), 3)
    spoilt = solve(replace(problem, channels=problem.channels * np.float32([1, factor, 1])[:, None, None]), **way)
    assert np.isfinite(spoilt.beams).all()
    np.testing.assert_allclose(spoilt.score[::2], solve(problem, **way).score[::2], rtol=1e-5)
