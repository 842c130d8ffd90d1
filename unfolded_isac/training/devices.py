"""The device that a run takes, and the batch that suits it."""

import torch
from omegaconf import DictConfig


def device_type(trainer: DictConfig) -> str:
    """Either "cpu" or "cuda", from the config's `trainer` keys."""
    return trainer.device if trainer.device != "auto" else "cuda" if torch.cuda.is_available() else "cpu"


def batch_size(cfg: DictConfig) -> int:
    """`data.batch_size`, or where that is auto, the size for this run's device."""
    size = cfg.data.batch_size
    return cfg.data[f"{device_type(cfg.trainer)}_batch_size"] if size == "auto" else size
