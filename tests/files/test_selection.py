"""Groups of users from positions, slices, and the hints that lead to `axes`."""

import re

import numpy as np
import pytest

from unfolded_isac import load_channels

GRID = np.random.default_rng(0).standard_normal((11, 5, 8, 2)).view(complex)[..., 0]  # position, subcarrier, antenna
AXES = "sample,subcarrier,antenna"


@pytest.fixture
def load(tmp_path):
    def load(axes=AXES, array=GRID, **options):
        np.save(tmp_path / "a.npy", array)
        return load_channels(tmp_path / "a.npy", axes=axes, **options)

    return load


def test_positions_left_over_are_dropped_with_a_warning(load, caplog):
    expected = GRID[:9].reshape(3, 3, 5, 8).swapaxes(1, 2).reshape(15, 3, 8)
    np.testing.assert_array_equal(load("sample*user:3,subcarrier,antenna"), expected)
    assert "Dropped the last 2 of 11 positions" in caplog.text
    np.testing.assert_array_equal(load("subcarrier:5*sample*user:3,antenna", np.vstack(GRID.swapaxes(0, 1))), expected)
    np.testing.assert_array_equal(load("user:3*sample,antenna", GRID[:, 0])[1], GRID[[1, 4, 7], 0])
    for axes in (
        "sample*user:12,subcarrier,antenna",
        "sample,subcarrier,user:3*antenna",
        "sample,user,antenna:3*sample",
    ):
        with pytest.raises(ValueError, match="does not fit an axis"):
            load(axes)


def test_drawn_users_are_distinct_positions_on_one_subcarrier(load, caplog):
    channels = load(users=3, seed=4, samples="1:")
    assert "Dropped 1 of 10 positions" in caplog.text
    drawn = abs(channels[::5, :, None, 0] - GRID[:, 0, 0]).argmin(-1)
    assert len(set(drawn.ravel()) - {0}) == 9
    np.testing.assert_array_equal(channels, GRID[drawn].swapaxes(1, 2).reshape(15, 3, 8))
    np.testing.assert_array_equal(channels, load(users=3, seed=4, samples="1:"))
    assert not np.array_equal(channels, load(users=3, seed=5, samples="1:"))


@pytest.mark.parametrize(
    ("wanted", "index"),
    [(3, np.s_[:3]), ("1:5:2", np.s_[1:5:2]), ("-2:", np.s_[-2:]), (slice(2, 4), np.s_[2:4]), ([4, 0], [4, 0])],
)
def test_slices(load, wanted, index):
    channels = load(samples=wanted, subcarriers=wanted, antennas=wanted)
    np.testing.assert_array_equal(channels[:, 0], np.vstack(GRID[index][:, index][..., index]))


def test_the_limits_and_the_check_for_nan_hold_for_what_is_kept(load):
    assert load("user,antenna", np.ones((300, 2), complex), users=3).shape == (100, 3, 2)
    assert load("antenna", np.r_[np.ones(5000, complex), np.nan], antennas=64).shape == (1, 1, 64)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"samples": wanted}, "samples: must pick some of the file's 11") for wanted in (12, "5:5", [11], [1, 1])),
        *(({"antennas": wanted}, "antennas: expected a count") for wanted in (0, 2.5, "all", True, "::0", slice("a"))),
        ({"users": 12}, "users: 12 cannot be drawn from 11 positions"),
        ({"users": 0}, "users: must be a whole number"),
        ({"users": 2, "seed": -1}, "seed: must be a whole number"),
    ],
)
def test_a_bad_selection_names_its_option(load, options, cause):
    with pytest.raises(ValueError, match=cause):
        load(**options)


@pytest.mark.parametrize(
    ("shape", "kind", "first", "count"),
    [
        ((100, 4, 16), complex, "sample,user,antenna", 9),
        ((16, 4), complex, "antenna,user", 4),
        ((1, 8, 4, 1), complex, "sample,antenna,user,sample", 4),
        ((5000, 64), complex, "sample,antenna", 1),
        ((30, 7, 4, 16), complex, "sample,sample,user,antenna", 16),
        ((9, 4, 16, 2), float, "sample,user,antenna,real_imag", 16),
        ((8,), complex, "antenna", 1),
    ],
)
def test_every_hinted_reading_gives_the_sizes_that_it_states(load, shape, kind, first, count):
    with pytest.raises(ValueError, match="unclear") as refusal:
        load(None, np.ones(shape, kind))
    readings = re.findall(r"axes=\[(.*?)\](?: \(B=(\d+), K=(\d+), N=(\d+)\))?", str(refusal.value))
    assert (readings[0][0], len(readings)) == (first, count)
    for axes, *sizes in readings:
        assert load(axes, np.ones(shape, kind)).shape == tuple(map(int, sizes))
