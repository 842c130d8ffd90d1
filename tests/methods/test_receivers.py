"""Combiners and several noise beams on their way through `solve` and `assess`."""

from dataclasses import replace

import numpy as np
import pytest
from geometries import gaussian

from unfolded_isac import Problem, assess, fair_weights, solve
from unfolded_isac.methods.options import checked_warm_start

RNG = np.random.default_rng(0)
PROBLEM = Problem(gaussian(RNG, 3, 2, 2, 8), [20.0], 1.0)
BEAMS, NOISE, COMBINERS = gaussian(RNG, 3, 8, 2), gaussian(RNG, 3, 8, 3), gaussian(RNG, 3, 2, 2)


def test_given_combiners_are_users_with_one_antenna():
    design = assess(PROBLEM, BEAMS, NOISE, 5 * COMBINERS)
    units = COMBINERS / np.linalg.norm(COMBINERS, axis=-1, keepdims=True)
    rows = np.einsum("bkr,bkrn->bkn", units.conj(), PROBLEM.channels)
    np.testing.assert_allclose(design.combiners, units)
    np.testing.assert_allclose(design.sinr, assess(replace(PROBLEM, channels=rows), BEAMS, NOISE).sinr)


def test_the_default_combiners_reach_the_mmse_sinr():
    design = assess(PROBLEM, BEAMS, NOISE)
    fields = PROBLEM.channels[0, 0] @ np.c_[BEAMS[0], NOISE[0]]
    wanted, others = fields[:, 0], fields[:, 1:]
    best = wanted.conj() @ np.linalg.solve(others @ others.conj().T + np.eye(2), wanted)
    assert design.sinr[0, 0] == pytest.approx(best.real)
    np.testing.assert_allclose(assess(PROBLEM, BEAMS, NOISE, design.combiners).sinr, design.sinr)


@pytest.mark.parametrize(
    ("fields", "noise", "shape"),
    [
        ({}, None, (3, 8)),
        ({}, NOISE[..., :1], (3, 8)),
        ({}, NOISE, (3, 8, 3)),
        ({"noise_beams": 2}, None, (3, 8, 2)),
        ({"noise_beams": 2}, NOISE[..., 0], (3, 8, 1)),
        ({"eavesdropper_channels": np.ones((1, 1, 2, 8))}, NOISE[..., 0], (3, 8, 1)),
    ],
)
def test_the_noise_has_an_axis_for_its_beams_where_there_may_be_several(fields, noise, shape):
    assert assess(replace(PROBLEM, **fields), BEAMS, noise).artificial_noise.shape == shape


def test_one_instance_takes_several_noise_beams_without_a_batch_axis():
    design = assess(Problem(PROBLEM.channels[0, :, 0], [20.0], 1.0), BEAMS[0], NOISE[0])
    assert (design.artificial_noise.shape, design.combiners) == ((8, 3), None)


@pytest.mark.parametrize(
    ("channels", "combiners", "message"),
    [
        (PROBLEM.channels, COMBINERS[..., :1], r"expected shape \[B,K,R\] = \[3, 2, 2\]"),
        (PROBLEM.channels, 0 * COMBINERS, "that of instance 0, user 0 is zero"),
        (PROBLEM.channels, np.nan * COMBINERS, "NaN or infinity"),
        (PROBLEM.channels[:, :, 0], COMBINERS, "the users have one antenna each"),
    ],
)
def test_bad_combiners_are_named(channels, combiners, message):
    with pytest.raises(ValueError, match=f"^combiners: {message}"):
        assess(replace(PROBLEM, channels=channels), BEAMS, NOISE, combiners)


@pytest.mark.parametrize("beams", [2, 3, 5])
def test_a_warm_start_keeps_its_noise_covariance_in_another_number_of_beams(beams):
    noise = NOISE[..., :2] @ gaussian(RNG, 2, 3)  # three beams of rank two
    start = checked_warm_start(replace(PROBLEM, noise_beams=beams), "auto", assess(PROBLEM, BEAMS, noise))
    kept = start.artificial_noise
    assert kept.shape == (3, 8, beams)
    np.testing.assert_allclose(kept @ kept.conj().swapaxes(1, 2), noise @ noise.conj().swapaxes(1, 2), atol=1e-12)


def test_fair_weights_refuse_the_max_min_objective():
    with pytest.raises(ValueError, match=r"^objective: H-FRO"):
        fair_weights(replace(PROBLEM, objective="max_min"), 0.5)


@pytest.mark.parametrize("earlier", [{}, {"noise_beams": 4}, {"channels": PROBLEM.channels[:, :, 0], "noise_beams": 1}])
def test_auto_goes_on_from_a_design_with_other_combiners_or_noise_beams(earlier):
    problem = replace(PROBLEM, noise_beams=2)
    design = solve(problem, start=solve(replace(problem, **earlier), "unfolded", backend="torch"), backend="torch")
    assert (design.artificial_noise.shape, design.combiners.shape) == ((3, 8, 2), (3, 2, 2))
    assert design.score.sum() > 0.99 * solve(problem, "unfolded", backend="torch").score.sum() > 0


def test_fair_weights_favour_the_weaker_user_behind_its_combiner():
    problem = replace(PROBLEM, channels=PROBLEM.channels * np.array([1, 0.2])[:, None, None], colluding=True)
    weights = fair_weights(problem, 1.0, "unfolded", backend="torch")
    assert (weights[:, 1] > weights[:, 0]).all()
