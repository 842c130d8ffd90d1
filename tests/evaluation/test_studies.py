import math
import re
import sys
from dataclasses import replace
from itertools import count, islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from unfolded_isac import Problem, solve
from unfolded_isac.evaluation.probes import first_calls, with_peak_memory
from unfolded_isac.evaluation.report import Report
from unfolded_isac.evaluation.studies import ablation, speed
from unfolded_isac.network.checkpoint import load_network, save_network
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.simulation.fading import fading
from unfolded_isac.training.run import train


def keys(name, **values):
    return [f"study={name}", *(f"study.{name}.{key}={value}" for key, value in values.items())]


@pytest.fixture
def shallow_networks(monkeypatch, perturbed, tmp_path):
    """Networks of one layer in place of the ablation's shipped ones."""
    paths = {}
    for layer in ("nqt", "preconditioned"):
        network = perturbed(layer, 1)
        save_network(network, paths.setdefault(network.method, tmp_path / f"{layer}.safetensors"), {})
    monkeypatch.setattr(ablation, "shipped", paths.get)
    monkeypatch.setattr("unfolded_isac.evaluation.bench.shipped", paths.get)
    return paths


def test_the_paper_study_is_the_others_with_their_own_settings(config):
    studies = config("evaluate", "study=paper").study
    assert list(studies) == ["snr", "beams", "angle", "convergence", "fairness", "ablation", "link"]
    for name, options in studies.items():
        assert config("evaluate", f"study={name}").study == {name: options}


def test_snr(study):
    results = study(*keys("snr", methods="[start]", snr_db=[20, 30], users=[4], targets=[1], antennas=[4, 16]))
    assert results.shows("snr_j1", "snr_k4_j1")
    low, high = results.rows("snr", antennas=16)
    assert high["secrecy"] - low["secrecy"] == pytest.approx(4 * math.log2(10), abs=0.3)
    assert low["secrecy"] <= low["rate"]
    assert results.row("snr", antennas=4, snr_db=30)["secrecy"] == 0
    assert results.row("snr_infeasible", snr_db=30)["verdict"] == "proved impossible"


@pytest.mark.usefixtures("no_figures")
def test_a_point_that_the_scenario_does_not_fit_is_named_and_the_others_honour_it(study):
    options = keys("snr", methods="[null_steering]", snr_db=[20], users=[2, 3], targets=[1], antennas=[8])
    results = study(*options, "scenario.users=2", "scenario.min_rate_bits=[1,50]")
    assert re.search("Left out .*users=3.* min_rate_bits", results.report)
    assert results.row("snr")["misses"].startswith("min_rate 100%")


def test_fading_has_jakess_correlation_and_keeps_each_users_gain():
    first = np.random.default_rng(1).normal(size=(200, 2, 64, 2)).view(complex)[..., 0] * [[1], [0.1]]
    *_, before, last = islice(fading(first, 0.1, np.random.default_rng(0)), 30)
    jakes = np.cos(0.2 * np.pi * np.cos(np.linspace(0, np.pi, 1000, endpoint=False))).mean()
    assert np.vdot(before, last).real / np.vdot(before, before).real == pytest.approx(jakes, abs=0.01)
    assert (abs(last) ** 2).mean((0, 2)) == pytest.approx([2, 0.02], rel=0.03)


def test_warm_follows_each_way_of_starting_through_the_same_slots(study, bench):
    results = study(*keys("warm", slots=3, sequences=2, doppler=[0.01]))
    assert results.shows("warm")
    problem = bench.draw(2)
    warm, scores, layers = solve(problem, start=solve(problem)), [], []
    for channels in islice(fading(problem.channels, 0.01, bench.generator(1)), 3):
        warm, cold = (solve(replace(problem, channels=channels), start=start) for start in (warm, None))
        scores.append(warm.score - cold.score)
        layers.append(warm.iterations)
    row = results.row("warm", method="warm")
    assert (row["gain"], row["last_gain"]) == pytest.approx((np.mean(scores), np.mean(scores[-1])))
    assert row["mean_layers"] == pytest.approx(np.mean(layers))


def test_beams(study):
    results = study(*keys("beams", method="null_steering", target_deg=[30], half_beamwidth_deg=[0, 10]), "instances=2")
    assert results.shows("beams", "main_lobe")
    assert results.row("beams", half_beamwidth_deg=0)["solved"] == 0
    row = results.row("beams", half_beamwidth_deg=10)
    assert row["edge_dbm"] <= 1e-3 < 10 * math.log10(2) <= row["target_dbm"]
    at_target = results.row("beams_patterns", half_beamwidth_deg=10, angle_deg=30)
    assert at_target["power_dbm"] == pytest.approx(row["target_dbm"])
    assert at_target["narrow_dbm"] == pytest.approx(10 * math.log10(16 * 100))

    flat, lobe = results.rows("main_lobe")
    assert lobe["solved"] == 100
    assert lobe["gain"] == pytest.approx(lobe["secrecy"] - flat["secrecy"])
    curve = results.rows("main_lobe_patterns", limits=lobe["limits"])
    inside = [row["power_dbm"] for row in curve if abs(row["angle_deg"] - 20) <= 2]
    assert min(inside) - max(row["power_dbm"] for row in curve if abs(row["angle_deg"] - 20) >= 8) >= 15 - 1e-3


def test_beams_cuts_each_instance_through_its_own_target_and_maps_a_panel_with_its_eavesdropper(study, monkeypatch):
    figures = {}
    monkeypatch.setattr(Report, "figure", lambda _, name, figure: figures.update({name: figure}))
    options = keys("beams", method="null_steering", target_deg=[30], half_beamwidth_deg=[25], main_lobe="null")
    scenario = "array=panel max_elevation_deg=30 eavesdroppers=1 rician_factor=100 users=2 angle_uncertainty_deg=1"
    results = study(*options, *(f"scenario.{key}" for key in scenario.split()))
    row = results.row("beams")
    assert row["solved"] > 50
    assert row["edge_dbm"] <= 1e-3
    mean, one = ("\n".join(text.get_text() for text in figure.legends[0].texts) for figure in figures.values())
    assert ("sector" in mean, "eavesdropper" in mean, "sector" in one, "eavesdropper:" in one) == (1, 0, 1, 1)
    assert figures["beams_instance"].axes[0].get_ylabel() == "Elevation (°)"


def test_angle(study):
    results = study(*keys("angle", methods="[null_steering]", half_beamwidth_deg=[0, 10], angle_error_deg=[0, 5, 10]))
    assert results.shows("angle_beamwidth", "angle_error")
    closed, usual = results.rows("angle_beamwidth")
    exact, off, on_the_edge = results.rows("angle_error")
    assert closed["secrecy"] == 0
    assert exact["secrecy"] == pytest.approx(usual["secrecy"])
    assert off["secrecy"] < exact["secrecy"]
    assert (exact["sensed"], on_the_edge["sensed"], on_the_edge["solved"]) == (100, 0, 100)


def test_convergence(study, weights):
    results = study(*keys("convergence", sizes=[[2, 1, 8]], instances=3, iterations=4), f"checkpoint='{weights()}'")
    assert results.shows("convergence_regularised", "convergence_matched_filter")
    good, poor = (results.rows("convergence", method="iterative", start=s) for s in ("regularised", "matched_filter"))
    assert [row["iteration"] for row in poor] == [0, 1, 2, 3, 4]
    assert poor[0]["secrecy"] < min(poor[-1]["secrecy"], good[0]["secrecy"])
    assert len(results.rows("convergence", method="unfolded")) == 2 * 3


def test_fairness(study):
    results = study(*keys("fairness", methods="[start]", min_fairness=[0, 0.9]))
    assert results.shows("fairness")
    free, floored = results.rows("fairness", along="ξ")
    assert free["fairness"] < 0.9 - 1e-4 <= floored["fairness"]
    assert floored["secrecy"] < free["secrecy"]
    greedy, *_, fair = results.rows("fairness", along="χ")
    assert (greedy["tradeoff"], fair["tradeoff"]) == (0, 1)
    assert fair["weighted_fairness"] == pytest.approx(1)
    assert fair["fairness"] > greedy["fairness"]
    max_min = results.row("fairness", along="max-min")
    assert max_min["score"] == pytest.approx(4 * max_min["weakest"])
    assert max_min["weakest"] > floored["weakest"] > free["weakest"]


def test_ablation_reads_each_variant(study, weights, tmp_path):
    torch.manual_seed(0)
    variants = {"start": Network(layers=0), "kappa": Network(learn="kappa"), "layers_2": load_network(weights())}
    for name, network in variants.items():
        save_network(network, tmp_path / name / "weights.safetensors", {})
    options = keys("ablation", runs=f"'{tmp_path}'", layers=[2], sizes=[[2, 1, 8]], seeds=1)
    results = study(*options, f"checkpoint='{weights()}'")
    assert results.shows("ablation", "ablation_preconditioned")
    assert [row["layers"] for row in results.rows("ablation", method="trained_at_depth")] == [0, 2]
    assert results.row("ablation", method="kappa_alone")["layers"] == 10
    assert results.row("ablation", method="trained_at_depth", layers=2)["gap"] == 0


@pytest.mark.usefixtures("no_figures", "shallow_networks")
def test_ablation_trains_each_variant_for_each_seed_with_the_default_recipe(study, monkeypatch):
    asked = set()

    def trained(cfg, overrides):
        asked.add((cfg.model.layer, cfg.model.learn, cfg.model.layers, cfg.trainer.steps, cfg.seed))
        save_network(
            Network(**dict(cfg.model, layers=min(cfg.model.layers, 1))), f"{cfg.output}/weights.safetensors", {}
        )

    monkeypatch.setattr("unfolded_isac.training.run.train", trained)
    results = study(*keys("ablation", steps=7, layers=[1], sizes=[[2, 1, 8]], seeds=2), "seed=4")
    models = ("nqt", "all", 0), ("nqt", "kappa", 10), ("nqt", "all", 1), ("preconditioned", "all", 16)
    assert asked == {(*model, 7, seed) for model in models for seed in (4, 5)}
    assert load_network(results.folder / "variants/repeat_1/kappa").learn == "kappa"
    assert results.row("ablation", method="trained_preconditioned")["seeds"] == 2


@pytest.mark.usefixtures("no_figures")
def test_ablation_on_a_file_gives_what_each_part_adds_over_three_seeds(study, shallow_networks, tmp_path):
    channels = np.random.default_rng(0).normal(size=(6, 2, 8, 2)).view(complex)[..., 0]
    np.save(tmp_path / "mine.npy", channels)
    source = f"channels.path='{tmp_path / 'mine.npy'}'", "channels.axes=[sample,user,antenna]"
    results = study(*keys("ablation", layers=[1]), *source, "channels.fields.target_angles_deg=[20]")
    problem = Problem(channels, [20.0], 1.0)
    for method, path in shallow_networks.items():
        start, under, layers, both = results.rows("ablation_gains", network=method, size="mine.npy")
        learned, whole = (solve(problem, method, checkpoint=path, iterations=n, backend="torch") for n in (0, 1))
        assert (start["after"], both["after"]) == pytest.approx((learned.score.mean(), whole.score.mean()))
        assert start["gain"] == pytest.approx(start["after"] - start["before"]) != 0
        assert under["gain"] + layers["gain"] == pytest.approx(both["gain"])
    assert {row["seeds"] for row in results.rows("ablation")} == {3}


def test_the_ablations_interval_is_over_the_seeds_means():
    found = ablation.Results()
    for seed, mean in enumerate((1.0, 2.0, 3.0)):
        found.add(("a", 0), seed, np.array([mean - 50, mean + 50]), np.ones(2, bool))
    assert found.estimate(("a", 0)) == pytest.approx((2, 2 - 4.3027 / 3**0.5, 2 + 4.3027 / 3**0.5), abs=1e-3)


def test_link(study):
    results = study(*keys("link", method="start", snr_db=[-5, 20], symbols=4000))
    assert results.shows("link", "link_example")
    noisy, clear = results.rows("link")
    assert clear["users_error_rate"] == 0 < noisy["users_error_rate"] < 0.6 < noisy["eavesdroppers_error_rate"]
    assert clear["echo_error_deg"] < 0.1
    receivers = results.rows("link_receivers")
    assert len(receivers) == 2 * 2 * 2 * 4
    assert [row["measured"] for row in receivers] == pytest.approx([row["formula"] for row in receivers], abs=0.1)


def test_robustness(study, config):
    ranges = {f"ranges.{name}": [] for name in config("evaluate", "study=robustness").study.robustness.ranges}
    ranges |= {"ranges.total_power_dbm": [-20, 30], "ranges.target_deg": [40], "ranges.users_at_half_load": [3]}
    results = study(*keys("robustness", methods="[start]", **ranges))
    assert results.shows("robustness")
    for value in (30, 40, 3):
        start, slsqp = results.rows("robustness", value=value)
        assert start["share"] == pytest.approx(100 * start["score"] / slsqp["score"])
        assert slsqp["share"] == 100
    row = results.row("robustness", value=-20, method="start")
    assert row["impossible"] == 100
    assert math.isnan(row["share"])


def test_finetune_uses_all_held_out_instances_and_no_others(study, config, tmp_path):
    np.save(tmp_path / "mine.npy", np.random.default_rng(0).normal(size=(20, 2, 8, 2)).view(complex)[..., 0])
    overrides = [f"channels.path='{tmp_path / 'mine.npy'}'", f"output='{tmp_path / 'run'}'", "trainer.device=cpu"]
    overrides += ["model.layers=1", "model.hidden=4", "data.batch_size=2", "data.hfro_share=0", "trainer.steps=1"]
    overrides += ["validation.instances=4", "validation.figures_every=0", "trainer.progress=false"]
    overrides += ["channels.axes=[sample,user,antenna]"]
    state = train(config("train", *overrides), overrides)
    results = study(*keys("finetune", methods="[slsqp]"), f"checkpoint='{tmp_path / 'run'}'")
    assert results.shows("finetune")
    before, after = results.rows("finetune", sample="all")
    assert after["instances"] == 4
    assert after["score"] == pytest.approx(state.latest["validation"]["secrecy_rate"], rel=1e-3)
    assert after["gain"] == pytest.approx(after["secrecy"] - before["secrecy"])
    assert results.row("finetune", method="slsqp")["instances"] == 2


def test_speed(study, monkeypatch):
    peak = SimpleNamespace(count_flops=lambda *_: 2e5, measure_peak_flops=lambda: 4e10)
    monkeypatch.setitem(sys.modules, "unfolded_isac.compiled.peak", peak)
    methods = "[unfolded,preconditioned,iterative,slsqp]"
    options = keys("speed", methods=methods, seconds=0, antennas=[8], users=[2], batch=[4], first_call=False)
    results = study(*options, "scenario.users=2", "scenario.snr_db=-10")
    assert results.shows("speed", "speed_growth")
    rows = results.rows("speed")
    assert [(row["batch"], row["instances"]) for row in rows] == [(6, 2), (6, 2), (6, 2), (2, 2)]
    assert [row["throughput"] * row["time_ms"] for row in rows] == pytest.approx([1000] * 4)
    assert max(row["gap"] for row in rows) == 0
    sizes = [(r["antennas"], r["users"], r["batch"]) for r in results.rows("speed_growth", method="preconditioned")]
    assert sizes == [(8, 2, 6), (16, 2, 6), (16, 2, 4)]
    cheap, strong = results.rows("speed_growth", swept="users")
    assert strong["over_unfolded"] == pytest.approx(strong["time_ms"] / cheap["time_ms"])
    assert f"({strong['over_unfolded']:.1f}×)" in results.report
    for method in ("unfolded", "preconditioned"):
        row = results.row("speed_threads", method=method)
        assert row["peak_share"] == pytest.approx(100 * 2e5 * row["one_thread"] / 4e10)
    assert torch.get_num_threads() == 1


def test_the_lead_is_over_slsqp_on_the_same_instances(study, bench):
    results = study(*keys("lead", problems="[scenario,antenna_limits]", rounds=1))
    plain, limited = results.rows("lead")
    problem = bench.draw(antenna_power_mw=6.25).select(slice(2))
    ours, theirs = (solve(problem, method).score.mean() for method in ("auto", "slsqp"))
    assert limited["of_slsqp"] == pytest.approx(100 * ours / theirs)
    assert plain["unsolved"] == 0
    assert plain["lead_alone"] == pytest.approx(plain["slsqp_ms"] / plain["alone_ms"])
    assert plain["lead_batched"] == pytest.approx(plain["slsqp_ms"] / plain["batched_ms"])
    hopeless = study(*keys("lead", problems="[scenario]"), "scenario.min_sensing_power_mw=1e6").row("lead")
    assert (hopeless["unsolved"], hopeless.get("lead_alone")) == (100, None)
    with pytest.raises(ValueError, match=r"study\.lead\.problems: must be among scenario, .* got 'easy'"):
        study(*keys("lead", problems="[easy]"))


def test_the_two_thread_gain_is_the_median_over_neighbouring_calls(bench, monkeypatch):
    durations = {1: iter([99, 4, 4, 40]), 2: iter([99, 2, 1, 40])}  # the first pair warms up
    monkeypatch.setattr(speed, "_seconds", lambda *_: next(durations[torch.get_num_threads()]))
    monkeypatch.setattr(speed, "now", count().__next__)
    row = speed._one_thread_and_two(bench, bench.draw(4), "auto", 2.5)
    assert row == {"one_thread": 1, "two_threads": 2, "ratio": 2}


def test_peak_memory_counts_what_the_work_has_since_freed():
    total, megabytes = with_peak_memory(lambda: np.ones(10**7).sum(), torch.device("cpu"))
    if math.isnan(megabytes):
        pytest.skip("this system does not report peak memory")
    assert (total, megabytes) == (1e7, pytest.approx(80, abs=10))


def test_first_calls_are_made_with_an_empty_cache_and_then_a_filled_one():
    rows = first_calls(["null_steering"])
    assert [(row["cache"], row["method"]) for row in rows] == [("cold", "null_steering"), ("warm", "null_steering")]
    assert min(row["first_call_s"] for row in rows) > 0
