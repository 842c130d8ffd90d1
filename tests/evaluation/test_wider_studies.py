"""The studies on a problem with receivers that combine, a real panel, an accuracy limit and the max-min objective."""

import numpy as np
import pytest
from geometries import gaussian, wide_problem

from unfolded_isac import assess
from unfolded_isac.evaluation.beams_file import judge_file
from unfolded_isac.evaluation.report import Report

SCENARIO = """
    array=cross_panel panel_rows=1 antennas=16 element_pattern=tr38901 half_beamwidth_deg=25 max_angle_deg=20
    users=2 user_antennas=2 eavesdroppers=1 eavesdropper_antennas=2 objective=max_min max_angle_std_deg=2 echo_gain=0.01
""".split()  # noqa: SIM905
MAX_MIN = "Max-min score (bit/s/Hz)"


@pytest.fixture
def wide(study, monkeypatch):
    """Run a study on that scenario. The results also hold each figure's first y label, in place of its files."""

    def run(name, *more, **keys):
        labels = {}
        monkeypatch.setattr(Report, "figure", lambda _, key, figure: labels.update({key: figure.axes[0].get_ylabel()}))
        own = (f"study.{name}.{key}={value}" for key, value in keys.items())
        results = study(f"study={name}", "instances=2", *(f"scenario.{key}" for key in SCENARIO), *own, *more)
        results.labels = labels
        return results

    return run


def test_compare_shows_the_objective_and_the_accuracy_margin(wide, weights):
    results = wide("compare", f"checkpoint='{weights(layers=1)}'", methods="[unfolded_torch]", iterations=1)
    row = results.row("compare")
    assert (row["objective"], row["feasible"]) == ("max_min", 100)
    assert row["score"] == pytest.approx(2 * row["weakest"])
    assert 0 <= row["accuracy_margin"] < 100
    assert all(
        words in results.report for words in ("min_k SR_k / μ_k", "Median accuracy margin", "replace its network")
    )
    assert (results.labels["convergence_curves"], results.labels["leakage"]) == (MAX_MIN, "Leakage (bit/s/Hz)")
    last = results.rows("convergence_curves", start="regularised", method="unfolded")[-1]
    assert last["max_min"] == pytest.approx(row["score"], rel=1e-4)


def test_a_target_that_has_not_moved_leaves_the_designs_score_and_colluders_have_no_sector(wide):
    keys = {"methods": "[null_steering]", "half_beamwidth_deg": [25], "angle_error_deg": [0, 10]}
    results = wide("angle", "scenario.colluding=true", **keys)
    exact, moved = results.rows("angle_error")
    assert moved["max_min"] < exact["max_min"] == pytest.approx(results.row("angle_beamwidth")["score"])
    assert results.labels == {"angle_beamwidth": MAX_MIN, "angle_error": MAX_MIN}
    assert "left out, since `colluding`" in results.report


def test_channel_error_meets_the_combiners_that_were_designed_without_it(wide):
    exact, _, ignoring, _ = wide("error", methods="[null_steering]", error_share=[0, 0.1]).rows("error")
    assert 0 < exact["delivered_bits"] == pytest.approx(exact["reported_bits"])
    assert ignoring["delivered_bits"] < 0.8 * ignoring["reported_bits"]


def test_the_link_agrees_with_the_formulas(wide):
    row = wide("link", method="null_steering", snr_db=[10], symbols=4000).row("link")
    assert row["instances"] == 2
    assert max(row["users_gap"], row["eavesdroppers_gap"]) < 0.1


def test_a_file_of_beams_may_hold_several_noise_beams_and_combiners(tmp_path):
    problem, rng = wide_problem(0, "user_antennas", count=3), np.random.default_rng(0)
    parts = {"beams": (3, 12, 2), "artificial_noise": (3, 12, 4), "combiners": (3, 2, 2)}
    arrays = {name: gaussian(rng, *shape) for name, shape in parts.items()}
    np.savez(tmp_path / "mine.npz", channels=problem.channels, **arrays)
    design, held = judge_file(tmp_path / "mine.npz", problem)
    assert design.rate == pytest.approx(assess(problem, **arrays).rate)
    assert held == "has beams and artificial noise, and combiners. Its channels are this run's."
