"""The networks that the ablation trains: which there are, and where their runs are kept."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import torch
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra

from unfolded_isac.resources import CONF

KAPPA_DEPTH = 10  # of the variant that learns κ alone: that of the shipped network


class Variant(NamedTuple):
    folder: str
    method: str  # its name in the results
    overrides: tuple[str, ...]  # of the default recipe


def variants_of(kinds: Sequence[str], layers: Sequence[int]) -> list[Variant]:
    known = {
        "start": [Variant("start", "trained_at_depth", ("model.layers=0",))],
        "kappa": [Variant("kappa", "kappa_alone", ("model.learn=kappa", f"model.layers={KAPPA_DEPTH}"))],
        "layers": [Variant(f"layers_{n}", "trained_at_depth", (f"model.layers={n}",)) for n in layers],
        "preconditioned": [Variant("preconditioned", "trained_preconditioned", ("model=preconditioned",))],
    }
    return [variant for kind, variants in known.items() if kind in kinds for variant in variants]


def run_folder(runs: Path, variant: Variant, repeat: int) -> Path:
    """The first seed's runs are in `runs` itself, and the others' in repeat_1, repeat_2 and so on."""
    return (runs / f"repeat_{repeat}" if repeat else runs) / variant.folder


def train_variant(variant: Variant, folder: Path, steps: int, seed: int) -> None:
    """A run already in `folder` is continued, or left if it is done."""
    from unfolded_isac.training.run import train

    overrides = [f"seed={seed}", f"trainer.steps={steps}", *variant.overrides, "validation.figures_every=0"]
    inside_hydra = GlobalHydra.instance().is_initialized()
    with nullcontext() if inside_hydra else initialize_config_dir(str(CONF), version_base="1.3"):
        cfg = compose("train", overrides)
    cfg.output = str(folder)
    threads = torch.get_num_threads()
    try:
        train(cfg, overrides)
    finally:
        torch.set_num_threads(threads)
