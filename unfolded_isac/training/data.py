"""Training batches and validation sets. Each is a function of the seed, so a run repeats and resumes exactly."""

from dataclasses import replace
from enum import IntEnum

import numpy as np
import torch
from omegaconf import DictConfig

from unfolded_isac.algorithm.hfro import hfro_weights
from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.config.generator import generator_from_config
from unfolded_isac.config.scenario import scenario_from_config
from unfolded_isac.network.unrolled import REVISION
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.problem import Problem
from unfolded_isac.training.devices import batch_size
from unfolded_isac.training.mixture import Mixture
from unfolded_isac.training.objective import channel_gains

MIXTURE_BATCHES, MIXTURE_BATCH_SIZE = 16, 32  # of the mixture's validation set


class Stream(IntEnum):
    TRAINING = 1
    VALIDATION = 2
    SPLIT = 3


def generator(seed: int, stream: Stream, step: int = 0, rank: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, step, rank)))


def split_by_position(positions: np.ndarray, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on and the rows held out: `share` of the positions, each with all of its rows."""
    distinct = np.unique(positions)
    if len(distinct) < 2:
        raise ValueError("channels.path: training needs at least 2 positions, one to hold out, and this file has 1")
    count = min(max(round(share * len(distinct)), 1), len(distinct) - 1)
    held = np.isin(positions, rng.choice(distinct, count, replace=False))
    return np.flatnonzero(~held), np.flatnonzero(held)


def with_hfro_weights(batch: Batch, rng: np.random.Generator) -> Batch:
    """`batch` with H-FRO's weights for its interference-free SINRs, at a χ uniform in [0, 1] for each instance."""
    sinr = batch.user_power_mw * channel_gains(batch) / batch.noise_power_mw
    with torch.inference_mode():  # faster, on thousands of tiny operations
        weights = hfro_weights(sinr, torch.from_numpy(rng.random(len(batch))), batch.min_fairness)
    return replace(batch, weights=weights.clone())


class Data:
    """A run's instances: those of the file or the generator in `channels`, else the mixture's or the scenario's.

    Attributes:
        validation: The fixed instances behind the run's figure: drawn ones, or the file's held-out ones.
        mixed_validation: Fixed batches of the mixture, where training draws from it.
        validation_start: The start that both are solved from.
    """

    def __init__(self, cfg: DictConfig, revision: int = REVISION) -> None:
        self.seed, self.settings, self.batch_size = cfg.seed, cfg.data, batch_size(cfg)
        # With no layers, a design from the matched filter would have nothing learned in it.
        self.matched_filter_share = cfg.data.matched_filter_share if cfg.model.layers else 0
        self.validation_start: str = cfg.validation.start
        if self.validation_start == "auto":
            self.validation_start = "matched_filter" if self.matched_filter_share > 0.5 else "regularised"
        self.scenario = scenario_from_config(cfg.scenario)
        self.own_channels = generator_from_config(cfg.channels, cfg.scenario)
        self.source = self.own_channels or self.scenario  # of the instances that are neither a file's nor mixed
        mixture = Mixture(neighbour_share=cfg.data.neighbour_share, deployment_share=cfg.data.deployment_share)
        if revision == 1:  # such a network serves only the paper's problem
            mixture = Mixture(far_share=0, wider_share=0)
        self.mixture = mixture if cfg.data.mixture and cfg.channels.path is None and not self.own_channels else None
        self.file: Problem | None = None
        self.mixed_validation: list[Problem] = []

        rng, count = generator(self.seed, Stream.VALIDATION), cfg.validation.instances
        if cfg.channels.path is None:
            self.validation = self.source.draw(rng, count)
        else:
            split = generator(self.seed, Stream.SPLIT)
            self.file, positions = problem_from_file(cfg.channels, cfg.scenario, split)
            self.training_rows, held_out = split_by_position(positions, cfg.data.held_out_share, split)
            self.validation = self.file.select(np.sort(rng.permutation(held_out)[:count]))
        if self.mixture:
            size = min(MIXTURE_BATCH_SIZE, count)
            self.mixed_validation = [self.mixture.draw(self.scenario, rng, size) for _ in range(MIXTURE_BATCHES)]

    def draw(self, step: int, rank: int = 0) -> tuple[Batch, str]:
        """The batch of one step in one process, and the start to solve it from."""
        rng, count = generator(self.seed, Stream.TRAINING, step, rank), self.batch_size
        if self.file is not None:
            problem = self.file.select(rng.choice(self.training_rows, count))
        elif self.mixture:
            problem = self.mixture.draw(self.scenario, rng, count)
        else:
            problem = self.source.draw(rng, count)
        batch = problem.batch().at_samples()  # validation judges whole sectors and masks
        start = "matched_filter" if rng.random() < self.matched_filter_share else "regularised"
        if rng.random() < self.settings.hfro_share:  # whole batches, since H-FRO costs as much for one instance
            batch = with_hfro_weights(batch, rng)
        return batch, start
