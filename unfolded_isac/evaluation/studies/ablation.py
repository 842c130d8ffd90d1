"""What each learned part contributes: the start, κ, the rest of the layer, and depth."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra

from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.network.checkpoint import load_network
from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots.lines import PAIRED_NOTE, line_figure, paired
from unfolded_isac.resources import CONF
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.convergence import judge_beside
from unfolded_isac.workbench.tables import Row, cell

_FULL_DEPTH = 10  # of the variant that learns κ alone


def run(bench: Bench, steps: int, runs: str | None, layers: Sequence[int], sizes: Sequence[Sequence[int]]) -> None:
    report = bench.report
    report.heading("Ablation")
    folder = Path(runs).expanduser() if runs else report.folder / "variants"
    variants = {"start": ("all", 0), "kappa": ("kappa", _FULL_DEPTH)} | {f"layers_{n}": ("all", n) for n in layers}
    trained = {}
    if steps or runs:
        for name, (learn, depth) in variants.items():
            if steps:
                _train(folder / name, steps, bench.config["seed"], learn, depth)
            trained[name] = load_network(folder / name).to(bench.device)
        report.text(f"The trained variants are those in {folder}. Depth 0 is a start alone, with the finish.")
    else:
        report.text(
            "No variant was trained for this run, so it shows only the network cut short at each depth, the untrained "
            "network and their starts, at depth 0. `study=ablation study.ablation.steps=2000` trains the variants, and "
            "`study.ablation.runs=FOLDER` reads them."
        )

    rows = []
    for users, targets, antennas in bench.progress(sizes, "Ablation"):
        batch = bench.draw(users=users, targets=targets, antennas=antennas).batch().to(bench.device)
        size = f"K={users}, J={targets}, N={antennas}"
        rows += [{"size": size} | row for row in _rows(bench, batch, trained, layers)]
    report.figure(
        "ablation", line_figure(paired(rows), "layers", ("secrecy", "feasible"), by="size", title=PAIRED_NOTE)
    )
    report.text(f"Sum secrecy rate (feasible share) on {bench.instances} instances, at {bench.scenario.snr_db:g} dB.")
    report.table(_table(rows, layers))
    report.data("ablation", rows)


def _train(folder: Path, steps: int, seed: int, learn: str, layers: int) -> None:
    """Train one variant with the default recipe. A run already in `folder` is continued, or left if it is done."""
    from unfolded_isac.training.run import train

    overrides = [f"seed={seed}", f"trainer.steps={steps}", f"model.learn={learn}", f"model.layers={layers}"]
    overrides.append("validation.figures_every=0")
    inside_hydra = GlobalHydra.instance().is_initialized()
    with nullcontext() if inside_hydra else initialize_config_dir(str(CONF), version_base="1.3"):
        cfg = compose("train", overrides)
    cfg.output = str(folder)
    threads = torch.get_num_threads()
    try:
        train(cfg, overrides)
    finally:
        torch.set_num_threads(threads)


@torch.no_grad()
def _rows(bench: Bench, batch: Batch, trained: dict[str, Network], depths: Sequence[int]) -> list[Row]:
    judge = judge_beside(bench.network(batch), batch)

    def row(method: str, layers: int, solution: Solution) -> Row:
        return {"method": method, "layers": layers} | judge(solution)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(bench.config["seed"])
        untrained = Network(bench.network.layer, max(depths)).to(bench.device)
    closed_form = null_steering(batch)
    rows = [row("null_steering", layers, closed_form) for layers in (0, max(depths))]
    for method, network in (("untrained", untrained), (bench.network.method, bench.network)):
        rows += [row(method, layers, solution) for layers, solution in enumerate(network.trace(batch))]
    for name, network in trained.items():
        rows.append(row("kappa_alone" if name == "kappa" else "trained_at_depth", network.layers, network(batch)))
    return rows


def _table(rows: Sequence[Row], depths: Sequence[int]) -> list[Row]:
    table: dict[tuple, Row] = {}
    for row in rows:
        depth = None if row["method"] == "null_steering" else row["layers"]
        if depth in (None, 0, _FULL_DEPTH, *depths):
            line = table.setdefault((row["method"], depth), {"method": row["method"], "layers": depth})
            line[row["size"]] = f"{cell('secrecy', row['secrecy'])} ({row['feasible'].mean:.0f}%)"
    return list(table.values())
