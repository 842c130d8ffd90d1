"""The fields that state a geometry or a limit: their shapes, and their errors."""

import tracemalloc

import numpy as np
import pytest
import torch

from unfolded_isac import PowerLimit, Problem
from unfolded_isac.system.statement.sizes import MAX_ROWS

B, K, N, J = 5, 3, 4, 2
ROWS = np.arange(2.0 * N).reshape(2, N) + 1j


def problem(**fields):
    return Problem(**{"channels": np.ones((B, K, N)), "target_angles_deg": [-20, 30], "noise_power_mw": 1.0} | fields)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("target_elevations_deg", [(J,), (B, J)]),
        ("angle_uncertainty_deg", [(), (J,), (B, 1), (B, J)]),
        ("elevation_uncertainty_deg", [(), (J,), (B, 1), (B, J)]),
        ("channel_error_variance", [(), (B,), (B, 1), (1, K), (B, K)]),
        ("antenna_power_mw", [(), (N,), (B, 1), (B, N)]),
        ("min_rate_bits", [(), (K,), (B, 1), (B, K)]),
        ("max_sidelobe_db", [(), (B,)]),
        ("antenna_positions", [(N, 3), (B, N, 3)]),
        ("eavesdropper_channels", [(6, N), (B, 6, N)]),
    ],
)
def test_each_shape_gives_an_instance_its_own_values(name, shapes):
    for shape in shapes:
        value = np.random.default_rng(0).uniform(0.5, 1, shape)
        own = value[3] if shape[:1] == (B,) else value[0] if shape[:1] == (1,) else value
        whole, alone = problem(**{name: torch.tensor(value)}), problem(channels=np.ones((K, N)), **{name: own})
        found, expected = whole.instance(3).batch(), alone.batch()
        torch.testing.assert_close(found.limit_rows(), expected.limit_rows())
        torch.testing.assert_close(found.rows.table, expected.rows.table)
        torch.testing.assert_close(whole.batch().channel_error_variance[3:4], expected.channel_error_variance)
        torch.testing.assert_close(found.min_rate_bits, expected.min_rate_bits)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        *(
            (name, {name: value})
            for name, values in {
                "antenna_positions": [np.ones((N, 2)), np.ones((3, N)), np.full((N, 3), np.nan), np.ones((N, 3)) * 1j],
                "eavesdropper_channels": [np.ones(N), np.ones((2, N + 1)), np.ones((2, 2, N)), np.full((1, N), np.inf)],
                "target_angles_deg": [[120]],
                "target_elevations_deg": [[0, 91], [0, 0, 0]],
                "angle_uncertainty_deg": [-1, None, 181],
                "elevation_uncertainty_deg": [-1, np.nan],
                "channel_error_variance": [-1e-3, np.ones((B, 2))],
                "antenna_power_mw": [0, np.ones(N + 1)],
                "min_rate_bits": [-1, "high"],
                "max_sidelobe_db": [np.inf, [-10, -20], False],
                "limits": ["telescope", [ROWS], {"telescope": ROWS}],
            }.items()
            for value in values
        ),
        ("max_sidelobe_db", {"max_sidelobe_db": -10, "half_beamwidth_deg": None}),
        ("max_sidelobe_db", {"max_sidelobe_db": -10, "target_angles_deg": []}),
    ],
)
def test_a_bad_field_is_named_in_one_line(name, fields):
    with pytest.raises((TypeError, ValueError), match=rf"^{name}: [^\n]*$"):
        problem(**fields)


def test_positions_open_the_whole_circle():
    assert problem(antenna_positions=np.eye(N, 3), target_angles_deg=[-180, 120]).shape == (B, K, N, J)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("angle_uncertainty_deg", {"angle_uncertainty_deg": 5, "antenna_positions": 1e12 * np.eye(N, 3)}),
        ("max_sidelobe_db", {"max_sidelobe_db": -10, "antenna_positions": 1e6 * np.eye(N, 3)}),
        ("eavesdropper_channels", {"eavesdropper_channels": np.broadcast_to(1.0, (10**8, N))}),
        ("eavesdropper_channels", {"eavesdropper_channels": np.ones((MAX_ROWS - 1, N))}),
    ],
)
def test_too_many_rows_are_refused_before_they_are_made(name, fields):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"^{name}: .* over the limit of {MAX_ROWS}"):
            problem(**fields)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rows", [ROWS, np.arange(1, B + 1)[:, None, None] * ROWS])
@pytest.mark.parametrize("shape", [(), (2,), (B, 1), (B, 2)])
def test_a_power_limit_scales_each_row_by_its_own_bound(rows, shape):
    bound = np.random.default_rng(0).uniform(1, 2, shape)
    own = problem(target_angles_deg=[], limits=[PowerLimit("band", rows, at_least_mw=bound, at_most_mw=4 * bound)])
    floors = np.broadcast_to(rows / np.sqrt(bound)[..., None], (B, 2, N))
    np.testing.assert_allclose(own.batch().limit_rows(), np.concatenate([floors, floors / 2], 1))
    np.testing.assert_allclose(own.select([4, 1]).batch().limit_rows(), own.batch().limit_rows()[[4, 1]])


@pytest.mark.parametrize("name", ["sensing", "fairness", "min_rate", "sidelobe", "antenna_power", "mine"])
def test_a_name_that_another_margin_has_is_refused(name):
    with pytest.raises(ValueError, match=f"^limits: the name '{name}' is that of another margin"):
        problem(limits=[PowerLimit("mine", ROWS, 1.0), PowerLimit(name, ROWS, 1.0)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("", ROWS, 1.0), "name"),
        ((ROWS, "mine", 1.0), "name"),
        (("mine", ROWS), "needs at_most_mw or at_least_mw"),
        (("mine", ROWS, 1.0, 2.0), "at_least_mw above at_most_mw"),
        (("mine", ROWS, 0.0), "at_most_mw: must be positive"),
        (("mine", ROWS, None, [1, 2, 3]), "at_least_mw: expected a scalar"),
        (("mine", ROWS * np.nan, 1.0), "rows: NaN"),
        (("mine", ROWS[:0], 1.0), "no empty axis"),
        (("mine", np.broadcast_to(1.0, (10**8, N)), 1.0), f"over the limit of {MAX_ROWS}"),
        (("mine", np.ones((MAX_ROWS // 2, N)), 2.0, 1.0), f"over the limit of {MAX_ROWS}"),
        (("mine", ROWS.T, 1.0), f"N={N}"),
        (("mine", ROWS, np.ones((B + 1, 1))), f"B={B}"),
    ],
)
def test_a_bad_power_limit_is_named_in_one_line(arguments, message):
    with pytest.raises((TypeError, ValueError), match=rf"^limits: [^\n]*{message}[^\n]*$"):
        problem(limits=[PowerLimit(*arguments)])
