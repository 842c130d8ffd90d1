from dataclasses import replace
from itertools import count

import pytest

from unfolded_isac import solve
from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.network.checkpoint import load_network
from unfolded_isac.plots.lines import convergence_figure, paired
from unfolded_isac.plots.style import COLOURS
from unfolded_isac.workbench import timing
from unfolded_isac.workbench.convergence import curves, verdict
from unfolded_isac.workbench.estimates import Estimate
from unfolded_isac.workbench.tables import where


def curve(method, points):
    return [
        {"start": "regularised", "method": method, "iteration": step, "time_ms": 1.0 + step}
        | {"secrecy": Estimate(rate, rate - 5, rate + 5), "gap": Estimate(rate - 10, rate - 11, rate - 9)}
        for step, rate in points.items()
    ]


NETWORK = curve("unfolded", {0: 8, 2: 11, 3: 10})


def test_the_statement_gives_the_first_match_with_the_last_layer_or_says_never():
    plain, quick = {0: 5, 100: 9.5, 3000: 9}, {0: 5, 9: 9.99, 19: 10, 29: 12}
    assert verdict(NETWORK + curve("iterative", plain) + curve("extrapolated", quick)).splitlines() == [
        "From the regularised start, `unfolded` reaches 10.00 bit/s/Hz in 3 layers.",
        "`iterative` never matches it in 3,000 iterations: at best 9.50.",
        "`extrapolated` matches it by iteration 19, in 5.0× the time.",
    ]


def test_the_statement_admits_a_start_that_is_already_as_good():
    text = verdict(NETWORK + curve("iterative", {0: 10.5}) + curve("extrapolated", {0: 10.5}))
    assert "`iterative` matches it at its start" in text


def test_curves_of_zeros_are_not_called_a_match():
    rows = [row for method in ("unfolded", "iterative", "extrapolated") for row in curve(method, {0: 0, 3: 0})]
    assert verdict(rows) == "From the regularised start every curve stays at 0, so there is nothing to compare."


@pytest.mark.parametrize("start", STARTS)
def test_each_point_is_what_solve_returns_there(bench, weights, start):
    problem, path = bench.draw(3), weights()
    rows = curves(load_network(path), problem.batch(), 6, start)
    options = {
        "unfolded": {"method": "unfolded", "checkpoint": path, "backend": "torch"},
        "iterative": {"method": "iterative"},
        "extrapolated": {"method": "iterative", "extrapolate": True},
    }
    for method, last in (("unfolded", 2), ("iterative", 6), ("extrapolated", 6)):
        own = where(rows, method=method)
        assert [row["iteration"] for row in own] == list(range(last + 1))
        for step in (0, last):
            design = solve(problem, start=start, iterations=step, **options[method])
            assert own[step]["secrecy"].mean == pytest.approx(design.score.mean(), rel=1e-4)
    assert where(rows, method="unfolded")[-1]["gap"] == pytest.approx((0, 0, 0), abs=1e-6)


@pytest.mark.parametrize("learn", ["all", "kappa", "plain_kappa"])
def test_all_curves_begin_at_one_design_unless_the_figure_says_that_a_start_is_learned(bench, perturbed, learn):
    rows = curves(perturbed(layers=2, learn=learn), bench.draw(3).batch(), 1, "matched_filter")
    own, *others = (row["secrecy"].mean for row in where(rows, iteration=0))
    assert others == [others[0]] * 3
    legend = [text.get_text() for text in convergence_figure(rows).legends[0].texts]
    assert legend[1:] == ["untrained", "iterative", "extrapolated"]
    if learn == "all":
        assert (legend[0], "Its start is learned" in verdict(rows)) == ("unfolded (from its learned start)", True)
    else:
        assert (legend[0], own) == ("unfolded", others[0])
    trained, untrained = (where(rows, method=method)[-1]["secrecy"].mean for method in ("unfolded", "untrained"))
    assert trained != untrained > others[0]


def test_an_infeasible_instance_is_zero_on_every_curve(bench, weights):
    batch = replace(bench.draw(2), min_sensing_power_mw=1e6).batch()
    rows = curves(load_network(weights()), batch, 2)
    assert {(row["secrecy"].mean, row["feasible"].mean) for row in rows} == {(0, 0)}


def test_a_reference_that_has_stopped_keeps_its_last_design(bench, weights):
    problem = bench.draw(2, users=1, targets=0)
    design = solve(problem, "iterative")
    assert design.iterations.max() < 200
    last = where(curves(load_network(weights()), problem.batch(), 200), method="iterative")[-1]
    assert (last["iteration"], last["secrecy"].mean) == (200, pytest.approx(design.score.mean()))


def test_a_points_time_holds_the_subspace_the_steps_and_one_finish(bench, weights, monkeypatch):
    monkeypatch.setattr(timing, "now", count().__next__)  # each timed part takes a second
    rows = curves(load_network(weights()), bench.draw(2).batch(), 2)
    assert [row["time_ms"] for row in rows] == [1500, 2000, 2500] * 4


def test_the_figure_has_each_methods_colour_units_and_a_paired_band():
    rows = NETWORK + curve("iterative", {0: 5, 3: 9})
    assert paired(rows)[0]["secrecy"] == (8, 7, 9)
    by_step, by_time = convergence_figure(rows).axes
    assert (by_step.get_ylabel(), by_time.get_xlabel()) == ("Sum secrecy rate (bit/s/Hz)", "Time per instance (ms)")
    drawn = {line.get_color(): line.get_xydata().tolist() for line in by_time.lines if len(line.get_xdata())}
    assert drawn == {COLOURS["unfolded"]: [[1, 8], [3, 11], [4, 10]], COLOURS["iterative"]: [[1, 5], [4, 9]]}
    assert sum(1 <= tick <= 4 for tick in by_time.get_xticks()) >= 2
