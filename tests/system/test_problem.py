"""The shapes that `Problem` takes, its defaults, and what it refuses."""

import tracemalloc

import numpy as np
import pytest
import torch

from unfolded_isac import Problem
from unfolded_isac.system.statement.sizes import MAX_ANTENNAS, MAX_TARGETS, MAX_USERS

B, K, N, J = 5, 3, 8, 2
CHANNELS = np.random.default_rng(0).standard_normal((B, K, 2 * N)).view(complex)

# Each field's accepted shapes, the fullest last.
SHAPES = {
    "target_angles_deg": [(J,), (B, J)],
    "noise_power_mw": [(), (B,), (B, 1), (1, K), (B, K)],
    "target_noise_power_mw": [(), (B,)],
    "target_gain": [(), (J,), (B, J)],
    "total_power_mw": [(), (B,)],
    "user_power_mw": [(), (K,), (B, K)],
    "max_leakage_bits": [(), (J,), (B, 1), (B, J)],
    "min_sensing_power_mw": [(), (J,), (B, 1), (B, J)],
    "half_beamwidth_deg": [(), (B,)],
    "min_fairness": [(), (B,)],
    "weights": [(K,), (B, K)],
}


def make(**fields):
    return Problem(**{"channels": CHANNELS, "target_angles_deg": [-20, 30], "noise_power_mw": 1.0} | fields)


def assert_refused(name, reason="", error=ValueError, **fields):
    with pytest.raises(error, match=f"^{name}: .*{reason}") as caught:
        make(**fields)
    assert "\n" not in str(caught.value)


def values(name, shape):
    drawn = np.random.default_rng(1).uniform(0.1, 0.9, shape)
    return drawn, drawn / drawn.sum(-1, keepdims=True) if name == "weights" else drawn


@pytest.mark.parametrize("kind", [np.asarray, np.ndarray.tolist, torch.tensor])
@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_spreads_along_the_right_axes(name, kind):
    for shape in SHAPES[name]:
        given, held = values(name, shape)
        expected = np.broadcast_to(held[:, None] if shape == (B,) else held, (*SHAPES[name][-1], 1)[:2])
        np.testing.assert_allclose(getattr(make(**{name: kind(given)}).batch(), name), expected, strict=True)


@pytest.mark.parametrize("name", SHAPES)
def test_one_instance_drops_the_batch_axis(name):
    given, held = values(name, SHAPES[name][-1][1:])
    problem = make(channels=CHANNELS[0], **{name: given})
    assert (problem.batched, problem.shape) == (False, (1, K, N, J))
    np.testing.assert_allclose(getattr(problem.batch(), name), held.reshape(1, -1), strict=True)


def test_the_defaults():
    noise, _ = values("noise_power_mw", (B, K))
    batch = make(noise_power_mw=noise).batch()
    defaults = {
        "target_noise_power_mw": noise.min(1, keepdims=True),
        "target_gain": 1,
        "total_power_mw": 100,
        "user_power_mw": 30,
        "max_leakage_bits": 0.1,
        "min_sensing_power_mw": 2,
        "half_beamwidth_deg": 10,
        "min_fairness": 0.5,
        "weights": 1 / K,
        "antenna_spacing": 0.5,
    }
    for name, default in defaults.items():
        np.testing.assert_allclose(getattr(batch, name), default, err_msg=name)
    assert not batch.pooled


@pytest.mark.parametrize("angles", [[], np.zeros((B, 0))])
def test_there_may_be_no_targets(angles):
    assert make(target_angles_deg=angles).batch().target_gain.shape == (B, 0)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize(("given", "held"), [("F", "cfloat"), ("f", "cfloat"), ("D", "cdouble"), ("i", "cdouble")])
def test_channels_keep_their_precision(kind, given, held):
    assert make(channels=kind(np.ones((B, K, N), given))).batch().channels.dtype == getattr(torch, held)


def test_selected_instances_keep_their_own_values():
    problem, rows = make(**{name: values(name, shapes[-1])[0] for name, shapes in SHAPES.items()}), [4, 0, 2]  # K rows
    picked, whole = problem.select(rows).batch(), problem.batch()
    for name in ("channels", *SHAPES):
        torch.testing.assert_close(getattr(picked, name), getattr(whole, name)[rows])


@pytest.mark.parametrize("name", SHAPES)
def test_nan_infinite_and_negative_values_name_their_field(name):
    for bad in (np.nan, np.inf, -100.0):
        given, _ = values(name, SHAPES[name][-1])
        given.flat[-1] = bad
        assert_refused(name, **{name: given})
        assert_refused(name, **{name: bad})


def test_nan_is_found_in_a_long_field():
    assert_refused("noise_power_mw", channels=np.ones((99, K, N)), noise_power_mw=np.r_[np.ones(98), np.nan])


@pytest.mark.parametrize("name", SHAPES)
def test_wrong_shapes_and_types_name_their_field(name):
    for shape in [(7, J), (B, K, J)] + [(7,), (B, 7)] * (name != "target_angles_deg"):
        assert_refused(name, "shape", **{name: np.full(shape, 0.5)})
    assert_refused(name, "rectangular", **{name: [[0.5], [0.5, 0.5]]})
    assert_refused(name, "real numbers", TypeError, **{name: "0.5"})
    assert_refused(name, "real numbers", TypeError, **{name: 0.5j})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("noise_power_mw", 0),
        ("total_power_mw", 0),
        ("target_angles_deg", [91]),
        ("min_fairness", 1.01),
        ("weights", [0, 0, 0]),
        ("power_sharing", "shared"),
        ("antenna_spacing", 0),
        ("antenna_spacing", np.nan),
        ("channels", np.ones(N)),
        ("channels", np.ones((1, 1, B, K, N))),
        ("channels", np.ones((0, K, N))),
    ],
)
def test_other_bad_values_name_their_field(name, value):
    assert_refused(name, **{name: value})


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize("bad", [np.nan, complex(0, np.inf)])
def test_a_channel_that_is_not_finite_is_located(kind, bad):
    channels = CHANNELS.copy()
    channels[3, 1, 6] = bad
    assert_refused("channels", "instance 3, user 1, antenna 6", channels=kind(channels))


def test_a_flat_noise_power_is_refused_only_where_it_could_mean_two_things():
    noise = np.array([1.0, 2.0, 3.0])
    assert_refused("noise_power_mw", r"\[3,1\] or \[1,3\]", channels=CHANNELS[:K], noise_power_mw=noise)
    for stated in (noise[None], noise[:, None]):
        held = make(channels=CHANNELS[:K], noise_power_mw=stated).batch().noise_power_mw
        np.testing.assert_array_equal(held, np.broadcast_to(stated, (K, K)))
    assert make(channels=CHANNELS[:1, :1], noise_power_mw=[2.0]).batch().noise_power_mw.item() == 2


@pytest.mark.parametrize("shape", [(1000, 4, MAX_ANTENNAS + 1), (1000, MAX_USERS + 1, 64)])
def test_sizes_past_the_limits_are_refused_before_allocating(shape):
    tracemalloc.start()
    try:
        assert_refused("channels", "exceed the limit", channels=np.broadcast_to(1.0, shape))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1e6


def test_the_limits_lie_well_above_real_use():
    assert make(channels=np.ones((64, 1024)), target_angles_deg=np.zeros(MAX_TARGETS)).shape[1:3] == (64, 1024)
    assert_refused("target_angles_deg", "exceed the limit", target_angles_deg=np.zeros(MAX_TARGETS + 1))


def test_what_problems_share_cannot_be_written_to():
    problem = Problem(CHANNELS, [30.0], 1.0)
    names = "target_noise_power_mw", "total_power_mw", "channel_error_variance", "weights"
    for array in (problem.positions, *map(problem.table, names)):
        with pytest.raises(ValueError, match="read-only"):
            array += 1
