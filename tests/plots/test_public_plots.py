from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from unfolded_isac import PowerLimit, Problem, assess, line_array, panel_array, ring_array, solve, sweep
from unfolded_isac.plots import plot_convergence, plot_pattern, plot_sweep

CHANNELS = np.random.default_rng(0).normal(size=(2, 2, 8, 2)).view(complex)[..., 0]
PROBLEM = Problem(CHANNELS, [[20.0], [-30.0]], 1.0)


def toward(positions, azimuth, elevation=0.0):
    a, e = np.deg2rad([azimuth, elevation])
    return np.exp(2j * np.pi * positions @ [np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])


def pointed(positions, azimuth, elevation=0.0, **fields):
    """One user's beam of 1 mW on each element, matched to the target."""
    where = {"antenna_positions": positions, "target_elevations_deg": [elevation]}
    problem = Problem(CHANNELS[0, :1], [azimuth], 1.0, **where, **fields)
    return assess(problem, toward(positions, azimuth, elevation).conj()[:, None])


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, start):
    """The points in sight of the line whose label starts so."""
    (line,) = [line for line in ax.lines if line.get_label().startswith(start)]
    points = line.get_xydata()
    return points[abs(points[:, 0]) <= ax.get_xlim()[1]]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_a_cut_is_that_instances_pattern_with_its_floor_and_edges(ax):
    design = solve(replace(PROBLEM, target_gain=0.5), "null_steering")
    assert plot_pattern(design, 1, ax=ax) is ax
    azimuths, levels = drawn(ax, "null_steering, in all").T
    assert 10 ** (levels / 10) == pytest.approx(design.pattern(azimuths)[1])
    assert drawn(ax, "sensing floor") == pytest.approx(np.array([[-30, 10 * np.log10(4)]]))
    assert ax.get_xlim() == (-90, 90)


def test_every_limit_shows(ax):
    line = line_array(8)
    limits = [PowerLimit("dish $1", 0.1 * toward(line, -50), 1e-3), PowerLimit("_sensor", CHANNELS[1], None, 1.0)]
    fields = {"angle_uncertainty_deg": 4.0, "half_beamwidth_deg": 20.0, "max_sidelobe_db": -10.0, "limits": limits}
    fields |= {"antenna_power_mw": 10.0, "min_rate_bits": 1.5, "channel_error_variance": 0.01}
    plot_pattern(pointed(line, 10.0, eavesdropper_channels=[toward(line, 60)], **fields), ax=ax)
    assert (drawn(ax, "sensing")[:, 0].min(), drawn(ax, "sensing")[:, 0].max()) == pytest.approx((6, 14))
    masked, levels = drawn(ax, "sidelobe").T
    assert levels == pytest.approx(10 * np.log10(0.2))
    assert abs(masked - 10).min() == pytest.approx(20)
    assert drawn(ax, "dish") == pytest.approx(np.array([[-50, -10]]))
    assert ax.collections[0].get_segments()[0][0, 0] == 60
    text = "\n".join(legend(ax))
    for part in ("sector", "eavesdropper:", "each antenna: ≤ 10.0", "_sensor: ≥ 0.0", "rate ≥ 1.5", "variance 0.01"):
        assert part in text


def test_an_eavesdropper_with_no_one_direction_is_only_in_the_legend(ax):
    plot_pattern(pointed(line_array(8), 10.0, eavesdropper_channels=[np.eye(8)[0]]), ax=ax)
    assert not ax.collections
    assert "scattered eavesdropper: ≤ 0.1 bit/s/Hz" in legend(ax)


def test_a_panel_gets_a_map_that_peaks_in_its_sector(ax):
    plot_pattern(
        pointed(panel_array(2, 4), 25.0, 30.0, angle_uncertainty_deg=3.0, elevation_uncertainty_deg=2.0), ax=ax
    )
    levels = ax.collections[0].get_array()
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    assert (row - 90, column / 2 - 90, levels.max()) == pytest.approx((30, 25, 10 * np.log10(64)))
    assert ax.patches[0].get_bbox().bounds == pytest.approx((22, 28, 6, 4))


def test_a_ring_gets_the_whole_circle_and_an_edge_wraps_round(ax):
    plot_pattern(pointed(ring_array(8), 175.0), ax=ax, label="mine")
    curve = drawn(ax, "mine, in all")
    assert (ax.get_xlim(), curve[curve[:, 1].argmax(), 0]) == ((-180, 180), 175)
    edges = [line.get_xdata() for line in ax.lines if line.get_label().startswith("edge")]
    assert {x for x in np.ravel(edges) if abs(x) <= 180} == {165, -175}


def test_a_sweep_is_drawn_in_order_and_names_stay_text(ax):
    methods = {r"$\oops$": "null_steering", "_mine": lambda problem: 1 / 0}
    result = sweep(PROBLEM, "snr_db", [20, 0, 10], methods)
    assert plot_sweep(result, "rate", ax=ax) is ax
    assert ax.lines[1].get_xydata() == pytest.approx(np.c_[[0, 10, 20], result.rate.mean(-1)[[1, 2, 0], 0]])
    assert legend(ax) == [r"\$\oops\$", " _mine (failed)"]
    ax.figure.draw_without_rendering()


def test_values_that_are_not_numbers_become_ticks_in_a_new_figure():
    ax = plot_sweep(sweep(PROBLEM, "power_sharing", ["per_user", "pooled"], ["null_steering"]))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["per_user", "pooled"]
    pyplot.close(ax.figure)


def test_convergence_ends_at_the_networks_score(ax):
    assert plot_convergence(PROBLEM, ax=ax, iterations=2) is ax
    assert legend(ax) == ["unfolded", "iterative", "extrapolated"]
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(solve(PROBLEM, "unfolded", backend="torch").score.mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_pattern(CHANNELS), "design: expected a Design"),
        (lambda: plot_pattern(solve(PROBLEM, "null_steering"), 2), "instance: must be"),
        (lambda: plot_pattern(solve(PROBLEM, "null_steering"), ax=Figure()), "ax: expected"),
        (lambda: plot_sweep(sweep(PROBLEM, "snr_db", [0], ["null_steering"]), "time_ms"), "timing=True"),
        (lambda: plot_convergence(PROBLEM, "slsqp"), "method: must be one of"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
