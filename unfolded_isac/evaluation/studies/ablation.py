"""What learning adds to each network: the start, κ, the rest of the layer, and depth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.sweep import by_size
from unfolded_isac.evaluation.variants import KAPPA_DEPTH, run_folder, train_variant, variants_of
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots.lines import line_figure, paired
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.columns import Column, Scale, cell, describe_columns, label
from unfolded_isac.workbench.estimates import UNKNOWN, Estimate, mean_of, percent_of
from unfolded_isac.workbench.outcomes import AIMS, aim_of
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.text import code
from unfolded_isac.workbench.trial import failure

READS_CHANNELS = True

_UNTRAINED = {"unfolded": "untrained", "preconditioned": "untrained_preconditioned"}
_PRECONDITIONED = ("preconditioned", "untrained_preconditioned", "trained_preconditioned")  # in a figure of their own
_START_ALONE = "_start_alone"  # after a network's name: its learned start under untrained layers

Arm = tuple[str, int]  # a method, and the depth at which it stops
Named = tuple[str, Network]

describe_columns(
    layers=Column("Layers", "d", Scale.COUNT),
    before=Column("Without (bit/s/Hz)", "±.3f"),
    after=Column("With (bit/s/Hz)", "±.3f"),
)


@dataclass
class Results:
    """Of one size or file: each arm's scores and feasibility [B] by seed, and each method's note on a zero or error."""

    scores: dict[Arm, dict[int, np.ndarray]] = field(default_factory=dict)
    feasible: dict[Arm, list[np.ndarray]] = field(default_factory=dict)
    remarks: dict[str, Row] = field(default_factory=dict)
    learned_starts: set[str] = field(default_factory=set)  # the methods whose start is learned

    def add(self, arm: Arm, seed: int, score: np.ndarray, feasible: np.ndarray) -> None:
        self.scores.setdefault(arm, {})[seed] = score
        self.feasible.setdefault(arm, []).append(feasible)

    def estimate(self, arm: Arm, less: Arm | None = None) -> Estimate:
        """The mean score, or its paired difference. The interval is over the seeds, or over a lone seed's instances."""
        own = self.scores.get(arm, {})
        other = self.scores.get(less, {}) if less else dict.fromkeys(own, np.zeros(1))
        if not (values := [own[seed] - other[seed] for seed in own if seed in other]):
            return UNKNOWN
        return mean_of(values[0] if len(values) == 1 else np.mean(values, 1))


def run(
    bench: Bench,
    steps: int,
    runs: str | None,
    variants: Sequence[str],
    layers: Sequence[int],
    sizes: Sequence[Sequence[int]],
    seeds: int,
    methods: Sequence[str],
) -> None:
    report = bench.report
    report.heading("Ablation")
    methods = bench.available(methods)
    networks = {name: load_network(shipped(name)) for name in _UNTRAINED} | {bench.network.method: bench.network}
    cases = _cases(bench, sizes, seeds)
    trained = _trained(bench, steps, runs, variants, layers, seeds)
    results = {name: Results() for name in cases}
    deepest = max(*layers, *(network.layers for network in networks.values()))
    for name, seed in bench.progress([(name, seed) for name in cases for seed in range(seeds)], "Ablation"):
        problem = cases[name][seed]
        _levels(bench, problem, methods, deepest, results[name], seed)
        for method, network in _cut_short(networks, max(layers), bench.config["seed"] + seed):
            _measure(bench, problem, method, network, range(network.layers + 1), results[name], seed)
        for method, network in trained[seed]:
            _measure(bench, problem, method, network, [network.layers], results[name], seed)

    standard, sample = (bench.network.method, bench.network.layers), next(iter(cases.values()))[0]
    aim = AIMS[sample.objective]
    rows = [{"size": name} | row for name, found in results.items() for row in _rows(found, standard, sample.objective)]
    shown = [row for row in rows if not row["method"].endswith(_START_ALONE)]
    note = f"Bands are 95% intervals of the gap to the last layer of {bench.network.method}"
    for name, preconditioned in (("ablation", False), ("ablation_preconditioned", True)):
        own = [row for row in shown if row["method"] in methods or (row["method"] in _PRECONDITIONED) == preconditioned]
        report.figure(name, line_figure(paired(own), "layers", (aim, "feasible"), by="size", title=note))
    report.text(
        f"{label(aim)} and in brackets the feasible share. Seeds: {seeds}, each with {sample.shape[0]} instances, and "
        "with its own trained variants if there are any. Intervals are over the seeds' means, or over the instances "
        "where there is one seed. All begin at the regularised start, which leaves little to learn; "
        "`study=convergence` shows the matched filter too."
    )
    report.table(_table(shown, {0, KAPPA_DEPTH, *layers, *(network.layers for network in networks.values())}, methods))
    report.data("ablation", rows)
    gains = [{"size": name} | row for name, found in results.items() for row in _gains(found, networks)]
    report.text("What learning adds, instance by instance:")
    report.table(gains)
    report.data("ablation_gains", gains)


def _cases(bench: Bench, sizes: Sequence[Sequence[int]], seeds: int) -> dict[str, list[Problem]]:
    """Each seed's instances: random ones of each size, or a sample of the channel file with its own targets."""
    if not bench.channels_path:
        drawn = by_size(bench, sizes, bench.draw)
        return {
            name: [first, *(bench.draw(part=seed, **size) for seed in range(1, seeds))]
            for name, (size, first) in drawn.items()
        }
    samples = []
    for seed in range(seeds):
        whole = bench.read_channels(seed)
        samples.append(whole.select(bench.generator(seeds + seed).permutation(whole.shape[0])[: bench.instances]))
    return {Path(bench.channels_path).name: samples}


def _trained(
    bench: Bench, steps: int, runs: str | None, kinds: Sequence[str], layers: Sequence[int], seeds: int
) -> list[list[Named]]:
    """Each seed's variants: trained now, or those that are in `runs`."""
    found: list[list[Named]] = [[] for _ in range(seeds)]
    if not (steps or runs):
        bench.report.text(
            "No variant was trained for this run, so it shows the networks cut short at each depth, and the same "
            "untrained. Depth 0 is a start alone, with the finish. `study=ablation study.ablation.steps=2000` trains "
            "the variants, and `study.ablation.runs=FOLDER` reads them."
        )
        return found
    root = Path(runs).expanduser() if runs else bench.report.folder / "variants"
    for seed in range(seeds):
        for variant in variants_of(kinds, layers):
            folder = run_folder(root, variant, seed)
            if steps:
                train_variant(variant, folder, steps, bench.config["seed"] + seed)
            if folder.exists():
                found[seed].append((variant.method, load_network(folder)))
    if not any(found):
        raise ValueError(f"study.ablation.runs: {root} holds no trained variant; train them with study.ablation.steps")
    counts = ", ".join(str(len(networks)) for networks in found)
    bench.report.text(f"Trained variants in {code(root)}, for each seed: {counts}. Depth 0 is a start and the finish.")
    return found


def _cut_short(networks: Mapping[str, Network], depth: int, seed: int) -> Iterator[Named]:
    """Each network, the same with nothing learned, and the same with only its start learned."""
    for name, network in networks.items():
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            layers = max(network.layers, depth) if name == "unfolded" else network.layers
            untrained = Network(network.layer, layers, learn=network.learn)  # so an unlearned start is shared
            start_alone = Network(network.layer, network.layers, network.hidden)
        yield from ((_UNTRAINED[name], untrained), (name, network))
        if network.learn == "all":
            start_alone.schedule.take_calls(network.schedule, ROUNDS)
            yield name + _START_ALONE, start_alone


@torch.no_grad()
def _measure(
    bench: Bench, problem: Problem, method: str, network: Network, depths: Sequence[int], results: Results, seed: int
) -> None:
    depths = depths[-1:] if method.endswith(_START_ALONE) else depths
    if network.start_is_learned and method not in _UNTRAINED.values():
        results.learned_starts.add(method)
    try:
        batch = problem.batch().to(bench.device)
        for depth, solution in zip(depths, network.to(bench.device).trace(batch, at=depths), strict=True):
            metrics = measure(batch, solution.beams, solution.noise, solution.combiners)
            results.add((method, depth), seed, metrics.score.numpy(force=True), metrics.feasible.numpy(force=True))
    except Exception as error:
        results.remarks[method] = failure(error)
    else:
        if not seed and method == bench.network.method and not metrics.score.any():
            results.remarks[method] = {"note": bench.trial(problem, f"{method}_torch").why_zero}


def _levels(bench: Bench, problem: Problem, methods: Sequence[str], depth: int, results: Results, seed: int) -> None:
    """Methods without layers, which stand as a level from depth 0 to `depth`. All take every instance."""
    for method in methods:
        trial = bench.trial(problem, method)
        if (row := trial.row())["note"]:
            results.remarks[method] = {key: row[key] for key in ("failed", "note")}
        for end in () if trial.error else (0, depth):
            results.add((method, end), seed, trial.values["score"], trial.values["solved"])


def _rows(results: Results, standard: Arm, objective: str) -> list[Row]:
    aim = AIMS[objective]
    rows = [
        {"method": arm[0], "layers": arm[1], "seeds": len(results.scores[arm])}
        | {"learned_start": arm[0] in results.learned_starts}
        | {aim: results.estimate(arm), "gap": results.estimate(arm, standard)}
        | {"feasible": percent_of(np.concatenate(results.feasible[arm])), "objective": objective}
        | results.remarks.get(arm[0], {})
        for arm in results.scores
    ]
    unknown = {"layers": 0} | dict.fromkeys((aim, "gap", "feasible"), UNKNOWN) | {"objective": objective}
    ran = {method for method, _ in results.scores}
    return rows + [{"method": name} | unknown | remark for name, remark in results.remarks.items() if name not in ran]


def _gains(results: Results, networks: Mapping[str, Network]) -> Iterator[Row]:
    for name, network in networks.items():
        plain, depth = _UNTRAINED[name], network.layers
        pairs = {
            "the start, with no layers": ((plain, 0), (name, 0)),
            "the start, under untrained layers": ((plain, depth), (name + _START_ALONE, depth)),
            "the layers, after the learned start": ((name + _START_ALONE, depth), (name, depth)),
            "both": ((plain, depth), (name, depth)),
        }
        for method, last in results.scores:
            if method == {"unfolded": "trained_at_depth", "preconditioned": "trained_preconditioned"}[name]:
                pairs[f"both, trained for each seed: {last} layers"] = (plain, last), (method, last)
        for learned, (before, after) in pairs.items():
            yield {"network": name, "learned": learned} | {
                "before": results.estimate(before),
                "after": results.estimate(after),
                "gain": results.estimate(after, before),
            }


def _table(rows: Sequence[Row], depths: set[int], levels: Sequence[str]) -> list[Row]:
    table: dict[tuple, Row] = {}
    for row in rows:
        depth = None if row["method"] in levels else row["layers"]
        if depth is None or depth in depths:
            line = table.setdefault((row["method"], depth), {"method": row["method"], "layers": depth})
            text = f"{cell('score', row[aim_of([row])])} ({row['feasible'].mean:.0f}%)"
            line[code(row["size"])] = "failed" if row.get("failed") else text
    return list(table.values())
