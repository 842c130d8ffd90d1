"""The two commands, `train` and `evaluate`."""

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from unfolded_isac.command import run

_HELP = {
    "train": """Train an unrolled beamforming network, and log its progress for TensorBoard.

  {command}                                 the default network, on random instances
  {command} experiment=quick                a short run, to try things out
  {command} experiment=kappa                the textbook experiment: one step size for each layer
  {command} model=preconditioned            the other network
  {command} resume=RUN                      continue the run in that folder
  {command} experiment=finetune channels.path=csi.mat 'channels.axes=[sample,user,antenna]'
      adapt the shipped weights to your own channels
  {command} experiment=finetune channels.generator=mine.py:draw
      or to those that your function draw(rng, count) returns

Watch it with: tensorboard --logdir runs/train
Choices of model: {model}. Of experiment: {experiment}.
""",
    "evaluate": """Compare beamforming methods on the same instances, and write a report with tables, figures and data.

  {command}                                 our methods side by side
  {command} checkpoint=RUN                  with a run's weights, in the method of their kind (not in auto)
  {command} study=paper                     the paper's figures
  {command} study.compare.beams=mine.mat    beside beams from MATLAB or NumPy
  {command} study=snr 'study.snr.methods=[auto,mine.py:design]'
      your own function against SNR
  {command} channels.path=csi.mat 'channels.axes=[sample,user,antenna]'
      on your own channels
  {command} channels.generator=mine.py:draw
      on those that your function draw(rng, count) returns

Choices of study: {study}.
`study=NAME --help` shows a study's keys.
""",
}


def train() -> None:
    run("train", _train, _HELP["train"])


def evaluate() -> None:
    run("evaluate", _evaluate, _HELP["evaluate"])


# The tasks import their code when they run, so that --help and a mistyped key answer at once.


def _train(cfg: DictConfig) -> None:
    from unfolded_isac.training.run import train

    job = HydraConfig.get()
    if job.mode == RunMode.MULTIRUN:
        cfg.output = job.runtime.output_dir
    train(cfg, job.overrides.task)


def _evaluate(cfg: DictConfig) -> None:
    from unfolded_isac.evaluation.run import evaluate

    evaluate(cfg)
