"""`python evaluate.py`, as a function."""

import platform
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded_isac.evaluation.bench import Bench, MethodFailed
from unfolded_isac.evaluation.config import check, find_study
from unfolded_isac.evaluation.earlier import TITLE
from unfolded_isac.workbench.text import code, spell_out_on_console
from unfolded_isac.workbench.trial import failure


def evaluate(cfg: DictConfig) -> Path:
    """Run the studies that `cfg` names, and return the folder with their results."""
    config: Any = OmegaConf.to_container(cfg, resolve=True)
    check(config)
    spell_out_on_console()
    folder = _folder(config["output"])
    bench = Bench(config, folder)
    report = bench.report
    report.text(TITLE)
    report.text(_conditions(bench))
    for name, options in config["study"].items():
        try:
            find_study(name).run(bench, **options)
        except MethodFailed as stop:
            rows = [{"method": stop.method} | failure(stop.error)]
            report.table(rows)
            report.data(f"{name}_failed", rows)
    path = report.file("report.md")
    if report.earlier.used:
        print(f"What was there before is now in {report.earlier.path}")
    print(f"The report, with its figures and data, is {path}")
    return folder


def _folder(output: str) -> Path:
    if HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        return Path(HydraConfig.get().runtime.output_dir)
    return Path(output).expanduser()


def _conditions(bench: Bench) -> str:
    weights = "The weights are the shipped ones."
    if bench.checkpoint:
        weights = (
            f"`{bench.network.method}` has the weights of {code(bench.checkpoint)}. `auto` keeps the shipped ones "
            "here, as a yardstick, whereas `solve(problem, checkpoint=...)` would replace its network."
        )
    device = f"the CPU ({platform.machine()}, threads: {torch.get_num_threads()})"
    if bench.device.type == "cuda":
        device = torch.cuda.get_device_name(bench.device)
    return (
        f"{weights} The run is on {device}, with PyTorch {torch.__version__} and seed {bench.config['seed']}.\n"
        "Rates are sums over the users, and an infeasible design counts as zero. Bands and ± are 95% intervals."
    )
