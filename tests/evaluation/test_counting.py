from dataclasses import replace

import numpy as np
import pytest

from unfolded_isac.evaluation import bench as bench_module
from unfolded_isac.evaluation.sweep import sweep
from unfolded_isac.plots.lines import line_figure
from unfolded_isac.workbench.outcomes import gains, outcomes, summarise


def test_an_infeasible_design_counts_as_zero(bench):
    design = bench.solve(replace(bench.draw(2), min_sensing_power_mw=[[2.0], [1e6]]), "null_steering")
    assert design.feasible.tolist() == [True, False]
    design = replace(design, secrecy_rate=np.full((2, 4), 3.0), rate=np.full((2, 4), 4.0))
    row = summarise(outcomes(design))
    assert (row["secrecy"].mean, row["rate"].mean, row["feasible"].mean) == (6, 8, 50)
    assert row["fairness"].mean == design.fairness[0]


def test_sdr_is_not_zeroed_for_leakage_or_fairness(bench):
    pytest.importorskip("cvxpy")
    problem = replace(bench.draw(1, users=2, antennas=8), max_leakage_bits=1e-30)
    design = bench.solve(problem, "sdr", sinr_threshold_db=10)
    assert design.margins["leakage"][0] < -1
    unfair = replace(design, fairness=np.array([0.3]), margins=design.margins | {"fairness": np.array([-0.2])})
    for judged in (design, unfair):
        row = summarise(outcomes(judged))
        assert (row["feasible"].mean, row["solved"].mean) == (0, 100)
        assert row["secrecy"].mean == row["score"].mean == pytest.approx(design.secrecy_rate.sum())
        assert row["fairness"].mean == judged.fairness[0]
        assert row["secrecy"].mean > 0.99 * 2 * np.log2(11)


def test_sdr_is_zeroed_where_it_misses_its_threshold(bench):
    pytest.importorskip("cvxpy")
    row = summarise(outcomes(bench.solve(bench.draw(1, users=2, antennas=8, snr_db=0), "sdr")))
    assert (row["secrecy"].mean, row["solved"].mean) == (0, 0)


def test_sdr_is_left_out_without_cvxpy(bench, monkeypatch):
    monkeypatch.setattr(bench_module, "find_spec", lambda name: None)
    assert bench.available(["start", "sdr", "start"]) == ["start"]
    assert "SDR is left out" in bench.report.file("report.md").read_text(encoding="utf-8")
    with pytest.raises(ImportError, match="needs CVXPY"):
        bench.available(["sdr"])


def test_a_gain_in_fairness_is_on_the_instances_that_both_solved():
    before = {"secrecy": np.array([2.0, 0]), "fairness": np.array([0.5, 1]), "solved": np.array([True, False])}
    after = {"secrecy": np.array([1.0, 5]), "fairness": np.array([0.75, 0.5]), "solved": np.array([True, True])}
    row = gains(after, before)
    assert (row["gain"].mean, row["fairness_gain"].mean) == (2, 0.25)


def test_a_sweep_gives_each_point_its_own_result_and_every_method_the_same_subset(bench):
    points = [({"snr_db": snr}, bench.draw(snr_db=snr, users=2, antennas=8)) for snr in (0.0, 20.0)]
    rows = sweep(bench, points, ["null_steering", "slsqp"], "")
    assert [row["instances"] for row in rows] == [6, 6, 2, 2]
    for row, (_, problem) in zip(rows, points * 2, strict=True):
        alone = bench.solve(problem.select(slice(row["instances"])), row["method"]).score
        assert row["secrecy"].mean == pytest.approx(alone.mean(), rel=1e-4)
        assert row["subset_secrecy"].mean == pytest.approx(alone[:2].mean(), rel=1e-4)
    legend = [text.get_text() for text in line_figure(rows, "snr_db", ["secrecy"]).legends[0].texts]
    assert legend == ["null_steering", "slsqp (on 2 of the 6 instances)"]


def test_drawing_in_chunks_fills_every_instance_once(bench, monkeypatch):
    monkeypatch.setattr(bench_module, "_DRAW_ENTRIES", 3 * 4 * 16)
    problem = bench.draw(100)
    assert len(np.unique(problem.channels[:, 0, 0])) == len(np.unique(problem.target_angles_deg)) == 100
    assert np.mean(abs(problem.channels) ** 2) == pytest.approx(1, abs=0.05)
    assert np.array_equal(problem.channels, bench.draw(100, snr_db=0).channels)
