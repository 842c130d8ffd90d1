"""The effect of fine-tuning on a channel file, on the positions that the training run held out."""

import sys
from collections.abc import Sequence

import numpy as np
from omegaconf import OmegaConf

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.methods import SLOW
from unfolded_isac.plots.lines import interval_figure
from unfolded_isac.system.problem import Problem
from unfolded_isac.training.data import Data
from unfolded_isac.training.state import load_state, saved_states
from unfolded_isac.workbench.outcomes import Outcomes, gains
from unfolded_isac.workbench.tables import where

READS_CHANNELS = True

_COLUMNS = ("gain", "rate", "leakage", "fairness", "feasible", "misses")


def run(bench: Bench, methods: Sequence[str]) -> None:
    report, network = bench.report, bench.network.method
    problem = _held_out(bench)
    count, subset = problem.shape[0], bench.subset_rows(problem)
    report.heading("Fine-tuning")
    methods = [method for method in bench.available(methods) if method != network]

    before = bench.trial(problem, network, checkpoint=None)
    trials = {"shipped": before, "fine-tuned": bench.trial(problem, network)}
    for method in bench.progress(methods, "Fine-tuning"):
        trials[method] = bench.trial(problem.select(subset) if method in SLOW else problem, method)

    rows = []
    for name, picked in (("all", slice(None)), ("subset", subset)):
        for method, trial in trials.items():
            if method not in SLOW or name == "subset":
                own = slice(None) if method in SLOW else picked
                gain = gains(_select(trial.values, own), _select(before.values, picked), before.aim)
                rows.append({"sample": name, "method": method} | trial.row(own) | gain)

    whole, part = where(rows, sample="all"), where(rows, sample="subset")
    report.text(f"`{network}` before and after. The gain is over the shipped weights, instance by instance.")
    report.text(f"All {count:,} held-out instances:")
    report.table(whole, ("method", before.aim, *_COLUMNS))
    report.text(f"The same {len(subset):,} of them for every method:")
    report.table(part, ("method", before.aim, *_COLUMNS))
    report.figure("finetune", interval_figure(whole, (before.aim, "gain", "feasible")))
    report.data("finetune", rows)


def _select(values: Outcomes, rows: slice | np.ndarray) -> Outcomes:
    return {name: column[rows] for name, column in values.items()}


def _held_out(bench: Bench) -> Problem:
    """Every instance that the run never trained on, by the run's own config and split."""
    if not bench.checkpoint or not saved_states(bench.checkpoint):
        raise ValueError("checkpoint: study=finetune needs the folder of a run that trained on a channel file")
    cfg = OmegaConf.create(load_state(bench.checkpoint).config)
    if cfg.channels.path is None:
        raise ValueError(f"checkpoint: the run in {bench.checkpoint} did not train on a channel file")
    cfg.channels.path = bench.config["channels"]["path"] or cfg.channels.path  # the file may have moved
    cfg.validation.instances = sys.maxsize
    return Data(cfg).validation
