"""The methods side by side, on the scenario's channels or on a file's."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.evaluation.beams_file import judge_file
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.methods import METHODS, SLOW
from unfolded_isac.files.designs import save_design
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.plots.leakage import leakage_figure
from unfolded_isac.plots.lines import convergence_figure
from unfolded_isac.plots.patterns import design_figure
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.comparison import SCORES, Comparison
from unfolded_isac.workbench.convergence import REFERENCES, curves, verdict
from unfolded_isac.workbench.outcomes import gains
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.text import code
from unfolded_isac.workbench.trial import Trial, trial_of

READS_CHANNELS = True

_BAR_FROM = 10_000  # instances, from which each method shows its own progress


def run(
    bench: Bench, methods: Sequence[str], iterations: int, designs: str, against: str, beams: Sequence[str] | str | None
) -> None:
    report = bench.report
    rival = _rival(bench, against)
    if bench.channels_path:
        problem, source = bench.read_channels(), f"The channels of {code(bench.channels_path)}"
    else:
        problem, source = bench.draw(), f"Random channels at {bench.scenario.snr_db:g} dB"
    count, users, antennas, targets = problem.shape
    picked = bench.subset_rows(problem)
    report.heading("Comparison")
    report.text(
        f"{source}, with K={users}, N={antennas} and J={targets}. Times are those of each table's instances as one "
        "batch: on the CPU the networks run compiled, and `iterative` in PyTorch. A rate as is counts infeasible "
        f"designs too. The score is {SCORES[problem.objective]}."
    )
    methods = bench.available(methods)
    files = {}
    for path in [beams] if isinstance(beams, str) else beams or ():
        files[path], held = judge_file(Path(path).expanduser(), problem)
        report.text(f"{code(path)} {held}")

    columns = ["method", "secrecy", "behind", "raw_secrecy", "raw_rate", "leakage", "fairness", "feasible"]
    if problem.objective != "sum" or "weights" in problem.tables:
        columns.insert(2, "score")
    if problem.accuracy_limit is not None:
        columns.append("accuracy_margin")
    columns += ["solved", "time_ms", "misses"] if "sdr" in methods else ["time_ms", "misses"]
    whole = [method for method in methods if method not in SLOW or len(picked) == count]
    rows: list[Row] = []
    if whole or files:
        rows += _compare(bench, problem, whole, files, iterations, designs, "")
        report.text(f"All {count:,} instances:")
        report.table(rows, columns)
    if whole != methods:
        files = {path: design[picked] for path, design in files.items()}
        part = _compare(bench, problem.select(picked), methods, files, iterations, designs, "_subset")
        report.text(f"The same {len(picked):,} of them for every method:")
        report.table(part, columns)
        rows += part
    report.data("compare", rows)
    if rival:
        _beside_rival(bench, problem, rival, against)
    _figures(bench, problem, picked, files, iterations)


def _compare(
    bench: Bench,
    problem: Problem,
    methods: Sequence[str],
    files: Mapping[str, Design],
    iterations: int,
    designs: str,
    suffix: str,
) -> list[Row]:
    """A row for each method and file. Each design is saved and let go, so that memory holds one at a time."""
    trials: dict[str, Trial] = {}
    for place, method in enumerate(bench.progress(methods, "Comparing"), 1):
        options = {"iterations": iterations} if method in REFERENCES and iterations else {}
        trial = bench.trial(problem, method, timing=True, progress=problem.shape[0] >= _BAR_FROM, **options)
        if trial.design is not None and designs != "none":
            name = method if method in METHODS else f"{place}_{re.sub(r'[^A-Za-z0-9_]+', '_', method)[-60:]}"
            save_design(trial.design, bench.report.file(f"designs/{name}{suffix}.{designs}"))
        trials[method] = trial = replace(trial, design=None)
    return Comparison(trials | {path: trial_of(design) for path, design in files.items()}).rows()


def _figures(bench: Bench, problem: Problem, picked: np.ndarray, files: Mapping[str, Design], iterations: int) -> None:
    """The network's pattern and leakage beside those of the user's own methods, and its convergence."""
    report, network, first = bench.report, bench.network, problem.select([0])
    trials = {name: bench.trial(first, name) for name in (f"{network.method}_torch", *bench.imported)}
    shown = {name.removesuffix("_torch"): trial.design for name, trial in trials.items() if trial.design is not None}
    if shown := shown | {path: design[:1] for path, design in files.items()}:
        report.figure("beam_pattern", design_figure(shown, "The first instance"))
        report.figure("leakage", leakage_figure(shown, "Who could overhear the first instance"))
    if not iterations:
        return
    batch, points = problem.select(picked).batch().to(bench.device), []
    for start in STARTS:
        points += (own := curves(network, batch, iterations, start, progress=True))
        report.text(verdict(own))
    title = "K={1}, N={2}, J={3}".format(*problem.shape) + f": the same {len(batch)} instances, all in PyTorch"
    report.figure("convergence_curves", convergence_figure(points, title))
    report.data("convergence_curves", points)


def _rival(bench: Bench, against: str) -> Path | None:
    """The weights that the run's checkpoint is set against, if it has one."""
    method = bench.network.method
    if against == "shipped":
        return shipped(method) if bench.checkpoint and shipped(method).is_file() else None
    if not bench.checkpoint:
        raise ValueError("study.compare.against: also give `checkpoint`, the weights to set against these")
    if (kind := load_network(against).method) != method:
        raise ValueError(f"study.compare.against: these weights are for {kind}, and the checkpoint's for {method}")
    return Path(against).expanduser()


def _beside_rival(bench: Bench, problem: Problem, rival: Path, name: str) -> None:
    """What a training run changed, in secrecy rate and in fairness, on the same instances."""
    method, progress = bench.network.method, problem.shape[0] >= _BAR_FROM
    before = replace(bench.trial(problem, method, progress=progress, checkpoint=rival), design=None)
    after = bench.trial(problem, method, progress=progress)
    rows = [
        {"weights": name, "method": method} | before.row(),
        {"weights": "checkpoint", "method": method} | after.row() | gains(after.values, before.values, after.aim),
    ]
    bench.report.text(f"`{method}` with each set of weights. The gains are the checkpoint's, instance by instance:")
    bench.report.table(rows, ("weights", after.aim, "gain", "fairness", "fairness_gain", "feasible", "misses"))
    bench.report.data("checkpoint", rows)
