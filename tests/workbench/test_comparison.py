import csv
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import MIXTURES, gaussian, wide_problem
from scipy.stats import ttest_rel

from unfolded_isac import assess, compare, solve, sweep
from unfolded_isac.workbench import timing
from unfolded_isac.workbench.stacking import stack
from unfolded_isac.workbench.tables import markdown
from unfolded_isac.workbench.trial import try_method

WIDE = wide_problem(0, "user_antennas", "listeners", "accuracy", "max_min", count=2)


def test_outside_beams_show_their_rate_beside_a_score_of_zero_and_the_limits_missed(problem, zero_forcing):
    result = compare(problem, {"mine": zero_forcing, "ours": "null_steering"})
    gains = abs(np.einsum("bkn,bnk->bk", problem.channels, zero_forcing(problem))) ** 2
    assert result.rate[0] == pytest.approx(np.log2(1 + gains).sum(1), rel=1e-4)
    assert result.score == pytest.approx(np.stack([np.zeros(5), solve(problem, "null_steering").score]))
    assert (result.misses["mine"]["leakage"], result.misses["ours"]) == (1, {})
    assert result["mine"].beams == pytest.approx(zero_forcing(problem))
    line = str(result).splitlines()[3]
    assert f" {result.rate[0].mean():.2f} " in line
    assert "leakage 100%" in line
    assert "no design is feasible, and none is proved impossible" in str(result)
    assert result._repr_html_().count("<tr>") == 3


def test_a_row_for_some_instances_names_only_their_misses(problem):
    design = solve(problem, "null_steering")
    louder = design.beams * np.float32([9, 1, 1, 1, 1])[:, None, None]
    trial = try_method(problem, (louder, design.artificial_noise))
    assert "user_power 20%" in trial.row()["misses"]
    assert trial.row(slice(1, None))["misses"] is None


def test_a_list_is_beams_and_noise_or_else_the_beams_of_each_instance(problem):
    design = solve(problem.select([0, 1]), "null_steering")
    methods = {"pair": lambda _: [design.beams, design.artificial_noise], "each": lambda _: list(design.beams)}
    result = compare(design.problem, methods, timing=False)
    assert [result[name].artificial_noise.any() for name in result] == [True, False]
    assert result.rate == pytest.approx(np.stack([design.rate.sum(-1)] * 2), rel=1e-4)


@pytest.mark.parametrize("form", [tuple, list, lambda parts: assess(WIDE, *parts)])
def test_a_method_may_return_several_noise_beams_and_its_own_combiners(form):
    rng = np.random.default_rng(0)
    beams, noise, combiners = gaussian(rng, 2, 12, 2), gaussian(rng, 2, 12, 2), gaussian(rng, 2, 2, 2)
    methods = {"own": lambda _: form((beams, noise, combiners)), "best": lambda _: [beams, noise]}
    result = compare(WIDE, methods, timing=False)
    assert result["own"].rate == pytest.approx(assess(WIDE, beams, noise, combiners).rate)
    assert result["own"].artificial_noise == pytest.approx(noise)
    assert (result["own"].rate < result["best"].rate).all()


def test_the_table_names_the_objective_and_gives_the_accuracy_margin(problem):
    beams = gaussian(np.random.default_rng(0), 2, 12, 2)
    result = compare(WIDE, {"mine": beams, "broken": lambda _: None})
    assert "min_k SR_k / μ_k" in str(result)
    assert f" {100 * np.median(result['mine'].margins['accuracy']):,.1f} " in str(result).splitlines()[3]
    assert [row["objective"] for row in result.rows()] == ["max_min"] * 2
    plain = str(compare(problem, ["null_steering"], timing=False))
    assert ("K Σ μ_k SR_k" in plain, "accuracy" in plain) == (True, False)


@pytest.mark.parametrize("features", MIXTURES)
def test_problems_with_any_fields_stack_into_one_that_judges_alike(features):
    parts = [wide_problem(seed, *features, count=2) for seed in (0, 1)]
    beams = gaussian(np.random.default_rng(0), 4, 12, 2)
    whole, apart = assess(stack(parts), beams), [assess(parts[0], beams[:2]), assess(parts[1], beams[2:])]
    for name, margins in whole.margins.items():
        assert margins == pytest.approx(np.concatenate([design.margins[name] for design in apart]))
    assert stack([parts[0], replace(parts[1], noise_beams=5)]) is None


def test_intervals_are_paired(problem):
    result = compare(
        problem, {"plain": "null_steering", "start": {"method": "iterative", "iterations": 0}}, timing=False
    )
    worse, best = np.argsort(result.score.mean(1))
    expected = ttest_rel(result.score[best], result.score[worse]).confidence_interval()
    assert result.behind[worse, 1:] == pytest.approx(expected)
    assert result.behind[best] == pytest.approx([0, 0, 0])
    assert result.difference(result.methods[best], result.methods[worse])[1:] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda problem: 1 / 0, "ZeroDivisionError"),
        (lambda problem: sys.exit("enough"), "SystemExit: enough"),
        (lambda problem: None, "returned None"),
        (lambda problem: problem.channels, "transposed"),
        ("newton", "method: must be one of"),
    ],
)
def test_a_method_that_fails_gets_a_row_and_the_others_run(problem, function, cause):
    result = compare(problem, {"mine": function, "ours": "null_steering"}, timing=False)
    assert cause in str(result).splitlines()[3]
    assert list(result.errors) == ["mine"]
    assert np.isnan(result.score[0]).all()
    assert result.feasible.tolist() == [[False] * 5, [True] * 5]
    assert result.behind[1, 0] == 0
    with pytest.raises(ValueError, match="mine: has no design"):
        result["mine"]


@pytest.mark.parametrize("kind", [np.asarray, lambda channels: 1 * torch.tensor(channels, requires_grad=True)])
def test_a_function_that_edits_its_problem_changes_nothing_for_anyone(problem, kind):
    def vandal(own):
        design = solve(own, "null_steering")
        own.channels[:] = 0
        own.target_angles_deg[:] = 0
        own.tables["total_power_mw"][:] = 1e-6
        return design

    expected = solve(problem, "null_steering").score
    result = compare(replace(problem, channels=kind(problem.channels)), {"mine": vandal, "ours": "null_steering"})
    assert result.score == pytest.approx(np.stack([expected] * 2))
    assert solve(replace(problem), "null_steering").score == pytest.approx(expected)


def test_a_design_made_for_looser_limits_is_judged_by_the_real_ones(problem):
    result = compare(problem, {"loose": solve(replace(problem, total_power_mw=400.0), "null_steering")})
    assert not result.feasible.any()
    assert np.isnan(result.time_ms[0])


def test_sdr_through_a_function_keeps_its_noise_covariance(problem):
    pytest.importorskip("cvxpy")
    design = solve(problem.select([0]), "sdr", sinr_threshold_db=10)
    result = compare(design.problem, {"sdr": lambda _: design}, timing=False)
    assert result["sdr"].leakage == pytest.approx(design.leakage, rel=1e-3)
    assert result.score[0] == pytest.approx(design.score, rel=1e-3)


def test_the_first_call_is_not_charged(problem, zero_forcing, monkeypatch):
    clock, costs = [0.0], iter([30.0, 0.5])

    def compiling(own):
        clock[0] += next(costs)
        return zero_forcing(own)

    monkeypatch.setattr(timing, "now", lambda: clock[0])
    assert compare(problem, {"mine": compiling}).time_ms.tolist() == [100]


def test_one_instance_without_a_batch_axis(problem, zero_forcing):
    result = compare(problem.instance(0), {"mine": zero_forcing, "ours": "null_steering"}, timing=False)
    assert result.score.shape == (2, 1)
    assert result["mine"].beams.shape == (8, 2)
    assert "1 instance." in str(result)


@pytest.mark.parametrize("name", ["=1+1", " @x", "-a|b", "+$x$ <b>\nnext"])
def test_a_name_stays_text(problem, tmp_path, name):
    result = compare(problem, {name: "null_steering"}, timing=False)
    result.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert row["method"] == "'" + " ".join(name.split())
    assert "<b>" not in result._repr_html_()
    lines = markdown(result.rows()).replace(r"\|", "").splitlines()
    assert len(lines) == 3
    assert len({line.count("|") for line in lines}) == 1


@pytest.mark.parametrize(
    ("field", "values", "labels"),
    [
        ("min_sensing_power_mw", np.array([1.0, 3.0]), [1, 3]),
        ("power_sharing", ["per_user", "pooled"], ["per_user", "pooled"]),
        ("target_angles_deg", [[0.0], [40.0]], [0, 40]),
        ("colluding", [False, True], ["False", "True"]),
        ("objective", ["sum", "max_min"], ["sum", "max_min"]),
        ("noise_beams", [1, 2], [1, 2]),
        ("weights", [None, [1, 2]], ["None", "[1, 2]"]),
    ],
)
def test_any_field_can_be_swept(problem, field, values, labels):
    result = sweep(problem, field, values, ["null_steering"])
    expected = [[solve(replace(problem, **{field: value}), "null_steering").score] for value in values]
    assert result.score == pytest.approx(np.array(expected))
    assert result.values == labels
    assert f"{result[1].score.mean():.2f}" in str(result).splitlines()[-3]


def test_the_iteration_takes_a_sweeps_points_as_one_batch_and_each_gets_its_own_design(problem, monkeypatch):
    batches, options = [], {"method": "iterative", "iterations": 3}

    def recorded(whole, **given):
        batches.append(whole.shape[0])
        return solve(whole, **given)

    monkeypatch.setattr("unfolded_isac.workbench.trial.solve", recorded)
    result = sweep(problem, "min_sensing_power_mw", [1.0, 9.0], {"plain": options})
    assert batches == [10]
    for point, floor in zip(result, (1.0, 9.0), strict=True):
        assert point["plain"].problem.min_sensing_power_mw == floor
        alone = solve(replace(problem, min_sensing_power_mw=floor), **options)
        assert point.score[0] == pytest.approx(alone.score, rel=1e-4)


def test_an_accuracy_limit_can_be_swept_and_its_margin_is_a_share_of_each_value():
    result = sweep(WIDE, "max_angle_std_deg", [2.0, 4.0], {"mine": gaussian(np.random.default_rng(0), 2, 12, 2)})
    tight, loose = (1 - point["mine"].margins["accuracy"] for point in result)
    assert tight == pytest.approx(2 * loose)


def test_snr_sets_the_noise_and_a_dict_labels_the_values(problem):
    assert sweep(problem, "snr_db", [30], ["null_steering"])[0]["null_steering"].problem.noise_power_mw == 0.1
    by_size = sweep(problem, "channels", {n: problem.channels[..., :n] for n in (6, 8)}, ["null_steering"])
    assert [point["null_steering"].beams.shape[1] for point in by_size] == by_size.values == [6, 8]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: compare(p, {}), "methods: expected at least one"),
        (lambda p: compare(p, "auto"), "methods: expected at least one"),
        (lambda p: compare(p, {"mine": 3}), "methods: 'mine' must be a function"),
        (lambda p: sweep(p, "snr", [1], ["auto"]), "field: must be one of"),
        (lambda p: sweep(p, "max_angle_std_deg", [1], ["auto"]), "needs a problem with an AccuracyLimit"),
        (lambda p: sweep(p, "snr_db", [], ["auto"]), "values: expected at least one"),
        (lambda p: sweep(p, "snr_db", ["high"], ["auto"]), "snr_db: each value"),
        (lambda p: sweep(p, "min_fairness", [0.5, 2], ["auto"]), "min_fairness: must be between"),
    ],
)
def test_bad_input_names_its_cause(problem, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(problem)


def test_a_function_gets_a_problem_whose_fields_are_part_of_a_graph(problem, zero_forcing):
    noise = 2 * torch.ones((), requires_grad=True)
    assert np.isfinite(compare(replace(problem, noise_power_mw=noise), {"mine": zero_forcing}).rate).all()
