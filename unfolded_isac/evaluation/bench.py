"""What every study works with: the scenario, the methods by name, and the report."""

import os
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from tqdm import tqdm

from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.config.generator import generator_from_config
from unfolded_isac.config.import_path import import_function
from unfolded_isac.config.scenario import scenario_from_config
from unfolded_isac.cuda import check_cuda
from unfolded_isac.evaluation.methods import METHODS, SLOW
from unfolded_isac.evaluation.report import Report
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.workbench.stacking import stack
from unfolded_isac.workbench.sweeping import try_at_points
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.text import code, no_markup
from unfolded_isac.workbench.trial import Method, Trial, run_method

T = TypeVar("T")

_STREAM = 100  # of the seed, apart from all that training draws
_DRAW_ENTRIES = 1 << 22  # channel entries drawn at a time


class MethodFailed(Exception):
    """From `Bench.solve`, with the method's own error as its cause. It ends the study with a row, and not the run."""

    def __init__(self, method: str, error: BaseException) -> None:
        super().__init__(f"{method}: {error}")
        self.method, self.error = method, error


class Bench:
    """One evaluation run.

    Attributes:
        network: The network under study, on the run's device: the checkpoint's, or the shipped NQT network.
        imported: The user's own methods, by their import paths.
    """

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        self.config = config
        self.instances: int = config["instances"]
        self.slow_instances: int = config["slow_instances"]
        self.own_channels = generator_from_config(config["channels"], config["scenario"])
        self.scenario = self.own_channels.scenario if self.own_channels else scenario_from_config(config["scenario"])
        self.device = _device(config["device"])
        self.checkpoint = config["checkpoint"] and Path(config["checkpoint"]).expanduser()
        self.network = load_network(self.checkpoint or shipped("unfolded")).to(self.device)
        self.channels_path: str | None = config["channels"]["path"]
        named = dict.fromkeys(_methods_named(config["study"]))
        self.imported = {name: import_function(name) for name in named if name not in METHODS}
        self.report = Report(folder, config)
        if self.own_channels:
            self.report.text(f"Random instances take their channels from {code(self.own_channels.path)}.")

    def generator(self, part: int = 0) -> np.random.Generator:
        """A fresh generator. The points of a sweep each take one, so that they differ only in what is swept."""
        return np.random.default_rng(np.random.SeedSequence(self.config["seed"], spawn_key=(_STREAM, part)))

    def read_channels(self, part: int = 0) -> Problem:
        """The instances of the file in `channels.path`."""
        return problem_from_file(self.config["channels"], self.config["scenario"], self.generator(part))[0]

    def draw(self, count: int | None = None, part: int = 0, **changes: Any) -> Problem:
        """Random instances of the scenario with some changes, drawn in chunks to spare memory."""
        scenario, count, rng = replace(self.scenario, **changes), count or self.instances, self.generator(part)
        step = max(_DRAW_ENTRIES // max(scenario.users * scenario.antennas, 1), 1)
        own = self.own_channels
        draw: Callable[..., Problem] = partial(own.draw, **changes) if own else scenario.draw
        whole = stack([draw(rng, min(step, count - first)) for first in range(0, count, step)])
        assert whole is not None  # the chunks differ only in their instances
        return whole

    def line_length(self, antennas: int) -> int:
        """A study's own number of antennas if the array is the paper's line, and else the scenario's."""
        drawn = self.draw(1)
        stated = drawn.antenna_positions, drawn.element_slants_deg, drawn.element_feed
        return antennas if all(field is None for field in stated) else self.scenario.antennas

    def points(self, settings: Iterable[Row], draw: Callable[..., Problem]) -> Iterator[tuple[Row, Problem]]:
        """Each setting with `draw(**setting)`. The report names those that the scenario's other keys do not fit."""
        refusals, drawn = [], False
        for setting in settings:
            try:
                problem = draw(**setting)
            except ValueError as error:
                refusals.append(error)
                names = ", ".join(f"{key}={value}" for key, value in setting.items())
                self.report.text(no_markup(f"Left out {names}, since the scenario does not fit it. {error}"))
                continue
            drawn = True
            yield setting, problem
        if refusals and not drawn:
            raise refusals[0]

    def sample(self, problem: Problem, method: str) -> Problem:
        """The random instances that a method takes: all, or the first `slow_instances`."""
        return problem.select(slice(self.slow_instances)) if method in SLOW else problem

    def subset_rows(self, problem: Problem) -> np.ndarray:
        """`slow_instances` rows for a problem that may be a file's: evenly spaced, since neighbours are alike."""
        count = problem.shape[0]
        return np.linspace(0, count - 1, min(self.slow_instances, count)).round().astype(int)

    def place(self, problem: Problem) -> Problem:
        """The problem with its channels on the run's device."""
        if self.device.type == "cpu" or isinstance(problem.channels, torch.Tensor):
            return problem
        return replace(problem, channels=torch.as_tensor(problem.channels, device=self.device))

    def options(self, method: str) -> dict[str, Any]:
        """The arguments of `solve` for a method, with the run's checkpoint where it is of that method's kind."""
        options = dict(METHODS[method])
        if method == "learned_start":
            options["method"] = self.network.method
        if method == "sdr":
            options["sinr_threshold_db"] = self.config["sinr_threshold_db"]
        if self.checkpoint and options["method"] == self.network.method:
            options["checkpoint"] = self.checkpoint
        return options

    def resolve(self, problem: Problem, method: str, **options: Any) -> tuple[Problem, Method]:
        """The problem as a method takes it, and the method. A user's function takes NumPy arrays and no options."""
        if method in self.imported:
            return problem, self.imported[method]
        return self.place(problem), self.options(method) | options

    def trial(self, problem: Problem, method: str, *, timing: bool = False, **options: Any) -> Trial:
        """Run a method. If it fails, the trial's row says so, and HYDRA_FULL_ERROR=1 prints the traceback."""
        (trial,) = self.trials([problem], method, timing=timing, **options)
        return trial

    def trials(
        self, problems: Sequence[Problem], method: str, *, timing: bool = False, **options: Any
    ) -> Iterator[Trial]:
        """`trial` at each point of a sweep."""
        placed, resolved = zip(*(self.resolve(problem, method, **options) for problem in problems), strict=True)
        for trial in try_at_points(placed, resolved[0], timing=timing, own_limits=True):
            if trial.error and os.environ.get("HYDRA_FULL_ERROR") == "1":
                traceback.print_exception(trial.error)
            yield trial

    def solve(self, problem: Problem, method: str, **options: Any) -> Design:
        """Run a method that the study cannot go on without."""
        try:
            return run_method(*self.resolve(problem, method, **options))
        except (Exception, SystemExit) as error:
            raise MethodFailed(method, error) from error

    def available(self, methods: Sequence[str]) -> list[str]:
        """The methods that can run here, each once. The report names any that cannot."""
        if "sdr" in methods and find_spec("cvxpy") is None:
            self.report.text("SDR is left out, since CVXPY is not installed: `pip install 'unfolded-isac[sdr]'`.")
            methods = [method for method in methods if method != "sdr"]
            if not methods:
                raise ImportError("methods: sdr is the only one asked for, and it needs CVXPY")
        if "sdr" in methods:
            self.report.text(
                f"SDR has a fixed SINR threshold of {self.config['sinr_threshold_db']:g} dB, and no leakage cap or "
                "fairness floor. Its rates count as achieved, and as zero only where it misses its own limits."
            )
        return list(dict.fromkeys(methods))

    def sample_note(self, methods: Sequence[str]) -> str:
        """How many instances stand behind each point of these methods, in words."""
        slow = [method for method in methods if method in SLOW and self.slow_instances < self.instances]
        rest = f", and the first {self.slow_instances} for {' and '.join(slow)}" if slow else ""
        return f"{self.instances} instances at each point{rest}"

    def progress(self, steps: Collection[T], title: str) -> Iterable[T]:
        return tqdm(steps, desc=title, leave=False, unit="step")


def _methods_named(keys: dict[str, Any]) -> Iterator[str]:
    """Under each `method` and `methods`, at any depth."""
    for key, value in keys.items():
        if isinstance(value, dict):
            yield from _methods_named(value)
        elif key in ("method", "methods"):
            yield from [value] if isinstance(value, str) else value


def _device(name: str) -> torch.device:
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    check_cuda("device")
    return torch.device("cuda")
