"""Runs Lightning's loop in one process, several on this machine, or those that srun or torchrun started."""

import os
import signal
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from unfolded_isac.cuda import check_cuda
from unfolded_isac.precision import full_precision
from unfolded_isac.training.devices import device_type
from unfolded_isac.training.module import Learner, quieten_lightning


class _LeaveSignalsToSubmitit(Callback):
    """Ignores SIGTERM, as submitit does until Lightning replaces its handler.

    SLURM may send SIGTERM to a job that it preempts before the signal on which submitit requeues it. A run that stopped
    at the first would count as failed, and never be requeued.
    """

    def on_train_start(self, *_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Lightning puts the earlier handler back when it ends


@full_precision()  # Lightning reads PyTorch's older setting as it starts, which raises while the newer one says TF32
def fit(learner: Learner, callbacks: list[Callback]) -> bool:
    """Take the steps that are left. Returns whether this process is the first, which reports the result."""
    quieten_lightning()
    trainer = _trainer(learner.cfg.trainer, callbacks)
    try:
        if learner.state.step < learner.cfg.trainer.steps:
            trainer.fit(learner)
    except SIGTERMException as error:  # which would otherwise exit with the status of success
        raise InterruptedError(f"terminated at step {learner.state.step}; the run can be resumed") from error
    except (ProcessRaisedException, ProcessExitedException) as error:  # its text ends with the process's own error
        raise ChildProcessError(f"a training process failed: {str(error).strip().splitlines()[-1]}") from error
    return trainer.is_global_zero


def _trainer(settings: DictConfig, callbacks: list[Callback]) -> Trainer:
    """A trainer that only runs the loop: the callbacks do the logging and the saving."""
    cuda = device_type(settings) == "cuda"
    if cuda and not torch.cuda.is_available():
        check_cuda("trainer.device")  # says why
    if cuda and settings.processes > (gpus := torch.cuda.device_count()):
        raise ValueError(f"trainer.device: cuda needs one GPU for each of {settings.processes} processes, found {gpus}")
    if "SUBMITIT_EXECUTOR" in os.environ:
        callbacks = [_LeaveSignalsToSubmitit(), *callbacks]
    launcher = _launcher()
    if launcher is None and settings.nodes > 1:
        raise ValueError("trainer.nodes: more than one node needs srun or torchrun to start the processes")

    strategy: DDPStrategy | str = "auto"
    if settings.processes * settings.nodes > 1:
        # Lightning's other way to start processes runs the command again, and with it the whole of a Hydra sweep.
        # Which parameters a batch uses depends on its start and its size.
        strategy = DDPStrategy(start_method="popen" if launcher else "spawn", find_unused_parameters=True)
    return Trainer(
        accelerator="cuda" if cuda else "cpu",
        devices=settings.processes,
        num_nodes=settings.nodes,
        strategy=strategy,
        plugins=[launcher or LightningEnvironment()],
        callbacks=callbacks,
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def _launcher() -> ClusterEnvironment | None:
    """What has started several processes already, if anything."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return SLURMEnvironment(auto_requeue=False)  # a requeued job resumes from its run folder
    return None
