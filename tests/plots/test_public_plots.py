from dataclasses import replace

import numpy as np
import pytest
import statement
from geometries import gaussian, wide_problem
from matplotlib import pyplot
from matplotlib.figure import Figure

from unfolded_isac import PowerLimit, Problem, assess, line_array, panel_array, ring_array, solve, sweep
from unfolded_isac.network.checkpoint import save_network
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots import plot_convergence, plot_leakage, plot_pattern, plot_sweep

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


def rough_on_a_real_panel(*features):
    """Random beams and two noise beams, with the rows [A,P,N] toward some azimuths on the target's cut."""
    problem, rng = (
        wide_problem(0, "pattern", "slants", "feed", "near", *features, target_gain=0.3),
        np.random.default_rng(1),
    )
    design = assess(problem, gaussian(rng, 1, 12, 2), gaussian(rng, 1, 12, 2))
    return design, lambda azimuths: statement.port_rows(problem, azimuths, [-12.0], 12.0)


def test_a_cut_sums_the_polarisations_of_a_fed_panel_at_its_targets_distance(ax):
    design, rows_toward = rough_on_a_real_panel("listeners", "accuracy", "user_antennas")
    plot_pattern(design, ax=ax, view="cut", label="mine")
    sent = np.c_[design.beams[0], design.artificial_noise[0]]
    for curve, columns in (("mine, in all at -12° elevation, 12 λ away", sent), ("mine, artificial", sent[:, 2:])):
        azimuths, levels = drawn(ax, curve).T
        assert 10 ** (levels / 10) == pytest.approx((abs(rows_toward(azimuths) @ columns) ** 2).sum((1, 2)))
    assert "listener with 2 antennas" in "".join(legend(ax))
    assert "a limit on the azimuths' Cramér-Rao bound" in legend(ax)


def test_leakage_is_that_behind_each_listeners_best_combiner(ax):
    design, rows_toward = rough_on_a_real_panel("listeners")
    assert plot_leakage(design, ax=ax, label="mine") is ax

    def heard(rows):
        return np.log2(1 + statement.overheard(rows, design.beams[0], design.artificial_noise[0], 1.0).max(1))

    azimuths, rates = drawn(ax, "mine, to a listener").T
    assert rates == pytest.approx(heard(0.3**0.5 * rows_toward(azimuths)))
    assert drawn(ax, "mine, to the best known")[0, 1] == pytest.approx(
        heard(design.problem.eavesdropper_channels[0])[0]
    )
    assert drawn(ax, "leakage cap")[0, 1] == 0.1


def test_colluding_listeners_are_one_level_at_the_designs_leakage(ax):
    rng = np.random.default_rng(1)
    design = assess(wide_problem(0, "colluding", "listeners"), gaussian(rng, 1, 12, 2), gaussian(rng, 1, 12))
    assert drawn(plot_leakage(design, ax=ax), "given, to all listeners")[0, 1] == pytest.approx(design.leakage.max())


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
    assert legend(ax) == ["unfolded (from its learned start)", "untrained", "iterative", "extrapolated"]
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(solve(PROBLEM, "unfolded", backend="torch").score.mean())


def test_convergence_takes_a_new_kind_of_layer(ax, monkeypatch, tmp_path):
    monkeypatch.setitem(LAYERS, "mine", LAYERS["nqt"]._replace(method="my_method"))
    save_network(Network("mine", 1, hidden=4), tmp_path / "mine.safetensors", {})
    plot_convergence(PROBLEM, "my_method", ax=ax, iterations=1, checkpoint=tmp_path / "mine.safetensors")
    assert legend(ax)[0].startswith("my_method")
    assert (ax.lines[1].get_ydata() > 0).all()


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
