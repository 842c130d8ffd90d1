from dataclasses import replace

import numpy as np
import pytest

from unfolded_isac import (
    AccuracyLimit,
    PowerLimit,
    Problem,
    cross_polarised_panel,
    load_channels,
    panel_array,
    ring_array,
)
from unfolded_isac.system.problem import RULES
from unfolded_isac.system.simulation.scenario import SETTINGS

H, G = np.random.default_rng(0).standard_normal((2, 3, 2, 6, 2)).view(complex)[..., 0]
WIDEST = Problem(  # tests/fixtures/design_v2.* hold this problem
    H,
    target_angles_deg=[[-30, 20], [0, 40], [10, -120]],
    noise_power_mw=[[1, 2]],
    target_noise_power_mw=[1, 2, 3],
    power_sharing="pooled",
    max_leakage_bits=[0.2, 0.3],
    weights=[1, 3],
    antenna_positions=panel_array(2, 3),
    target_elevations_deg=[5, -10],
    angle_uncertainty_deg=[[1], [2], [0]],
    elevation_uncertainty_deg=1.0,
    eavesdropper_channels=G,
    channel_error_variance=[[0.01, 0.02]],
    antenna_power_mw=np.arange(10, 16),
    min_rate_bits=[1, 0.5],
    max_sidelobe_db=[-3, -6, -9],
    limits=[
        PowerLimit("telescope", G[0], at_most_mw=[0.1, 0.2]),
        PowerLimit(' Überwachung 📡, "2" ', G[:, :1], at_least_mw=[[1], [2], [3]], at_most_mw=50),
        PowerLimit("x" * 60, np.eye(6), at_most_mw=20),
    ],
)
PLAIN = Problem(H, [30], 1.0)
PAIRS = np.stack([H, G], 2)  # [B,K,R,N]
FEED = np.random.default_rng(1).standard_normal((3, 8, 6, 2)).view(complex)[..., 0]
PANEL = Problem(  # tests/fixtures/design_v3.* hold this problem
    PAIRS,
    target_angles_deg=[[-30, 20], [0, 40], [10, -120]],
    noise_power_mw=1.0,
    antenna_positions=cross_polarised_panel(2, 2).antenna_positions,
    eavesdropper_channels=np.stack([H[:, :1], G[:, 1:], H[::-1, 1:]], 2),
    limits=[
        PowerLimit("telescope", G[0], at_most_mw=[0.1, 0.2]),
        AccuracyLimit([0.1, 0.2], [[1e-3], [2e-3], [3e-3]], 32, [1, 2, 3], panel_array(2, 2), elevation_known=False),
    ],
    colluding=True,
    noise_beams=2,
    element_pattern="tr38901",
    element_slants_deg=cross_polarised_panel(2, 2).element_slants_deg,
    element_feed=FEED,
    target_distances=[20, 30],
    objective="max_min",
)
WIDER = {
    "widest": WIDEST,
    "limits off": replace(PLAIN, max_leakage_bits=None, half_beamwidth_deg=None),
    "a cap and no targets": Problem(H, [], 1.0, max_leakage_bits=[[0.2], [0.3], [0.4]], eavesdropper_channels=G[0]),
    "an array for each": replace(PLAIN, antenna_positions=[ring_array(6, spacing) for spacing in (0.4, 0.5, 0.6)]),
    "one instance": Problem(H[0], [], 1.0, max_leakage_bits=0.7, eavesdropper_channels=G[0, :1], min_rate_bits=[1, 2]),
    "panel": PANEL,
    "one instance of a panel": Problem(
        H[0],
        [30],
        1.0,
        eavesdropper_channels=PAIRS[:1],
        limits=[AccuracyLimit(0.1, 1e-3, 1, 0.5, ring_array(3))],
        element_feed=FEED[0].real,
        element_slants_deg=0,
    ),
    "last axes of length 1": Problem(
        PAIRS[:, :, :1, :1], [30], 1.0, eavesdropper_channels=PAIRS[:, :1, :1, :1], noise_beams=1
    ),
    "all wide sizes equal": Problem(
        PAIRS[:2, ..., :2],
        [-40, 40],
        1.0,
        eavesdropper_channels=PAIRS[1:, ..., 2:4],
        limits=[AccuracyLimit([0.1, 0.2], [[1e-3], [2e-3]], 2, [1, 2])],
        element_feed=FEED[:2, :2, :2],
        element_slants_deg=[0, 90],
    ),
    "all sizes equal": Problem(
        np.concatenate([H, G], 1)[:, :3, :3],
        [-40, 0, 40],
        [[1], [2], [3]],
        antenna_positions=ring_array(3),
        eavesdropper_channels=G[:, 0, :3],
        antenna_power_mw=[30, 40, 50],
        limits=[PowerLimit("a", G[:, 1, :3], at_most_mw=[1, 2, 3])],
    ),
}


@pytest.fixture
def load(tmp_path):
    """Reads text as a channel file."""

    def load(text, variable=None, axes="user,antenna"):
        (tmp_path / "a.txt").write_text(text, "utf-8")
        return load_channels(tmp_path / "a.txt", variable, axes)

    return load


@pytest.fixture
def widest():
    return WIDEST


@pytest.fixture
def panel():
    return PANEL


@pytest.fixture(params=WIDER)
def wider(request):
    return WIDER[request.param]


@pytest.fixture
def same_problem():
    """Asserts that two problems have the same fields, whether or not an array is spelled out for each instance."""

    def arrays(problem):
        own = {(limit.name, key): array for limit in problem.limits for key, array in limit.arrays.items()}
        return problem.tables | problem.matrices | own

    def settings(problem):
        echo = [getattr(problem.accuracy_limit, name, None) for name in ("snapshots", "elevation_known")]
        return [getattr(problem, name) for name in SETTINGS] + echo

    def same_problem(ours, theirs):
        assert (ours.shape, arrays(ours).keys()) == (theirs.shape, arrays(theirs).keys())
        assert settings(ours) == settings(theirs)
        assert [getattr(ours, name) is None for name in RULES] == [getattr(theirs, name) is None for name in RULES]
        np.testing.assert_array_equal(ours.batch().channels, theirs.batch().channels, strict=True)
        for name, array in arrays(theirs).items():
            assert arrays(ours)[name].ndim == array.ndim, name
            assert bool(arrays(ours)[name].size) == bool(array.size), name
            np.testing.assert_array_equal(*np.broadcast_arrays(arrays(ours)[name], array), str(name))

    return same_problem
