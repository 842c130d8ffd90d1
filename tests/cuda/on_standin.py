"""Trains, solves and plots on the stand-in device. It prints, as JSON, "ok" or the traceback of each check.

Its arguments name some of `CHECKS`. It needs tests/ on PYTHONPATH.
"""

import json
import sys
import tempfile
import threading
import traceback
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import torch
from drawing import TRAINING_CASES
from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from matplotlib.figure import Figure
from standin import DEVICE, WAITS

from unfolded_isac import Beamformer, assess, compare, sensing_accuracy, solve, sweep
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.network.unrolled import Network
from unfolded_isac.plots import plot_convergence, plot_leakage, plot_pattern, plot_sweep
from unfolded_isac.resources import CONF
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training import figures, launch
from unfolded_isac.training.data import Data
from unfolded_isac.training.run import train

TRAINING = """
    model.layers=1 model.hidden=4 scenario.antennas=8 scenario.users=2 data.mixture=false data.batch_size=4
    data.hfro_share=0 data.matched_filter_share=0 trainer.steps=3 trainer.device=cpu trainer.progress=false
    validation.instances=2 validation.compared_instances=0 validation.figures_every=0
""".split()  # noqa: SIM905
METHODS = {
    "auto": {"iterations": 1},
    "unfolded": {"iterations": 1},
    "preconditioned": {"iterations": 1},
    "iterative": {"iterations": 1},
    "null_steering": {},
    "slsqp": {"iterations": 3},
}
EXPECTED_WAITS = {
    ("copy", "network/pairs.py"),  # once for each layout, and then kept
    ("copy", "algorithm/noise_beam.py"),  # likewise
    ("_linalg_svd", "system/echo.py"),  # judging an accuracy limit
}
PROBLEM = Scenario(antennas=8, users=2).draw(np.random.default_rng(0), 2)
PROBLEM = replace(PROBLEM, channels=PROBLEM.channels.astype(complex))


def on_device(problem):
    return replace(problem, channels=torch.tensor(problem.channels).to(DEVICE))


ON_DEVICE = on_device(PROBLEM)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's accelerator would refuse any other."""


class WaitsOfEachStep(Callback):
    """Comes first, so that it leaves out what other callbacks log after a step."""

    def __init__(self):
        self.waits = []

    def on_train_batch_start(self, *_):
        WAITS.clear()

    def on_train_batch_end(self, *_):
        self.waits.append(WAITS.copy())


def trained(*changes, **arguments):
    """The final state of a run, whose trainer takes these `arguments` in place of its own."""
    callbacks = arguments.pop("callbacks", [])

    def trainer(**own):
        return Trainer(**own | arguments | {"callbacks": [*callbacks, *own["callbacks"]]})

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(launch, "Trainer", trainer):
        overrides = [*TRAINING, f"output='{folder}'", *changes]
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return train(compose("train", overrides), overrides)


def the_device_itself():
    """It refuses a stray operand, and notes a solve that would wait."""
    here = torch.eye(2, device=DEVICE)
    with np.testing.assert_raises(RuntimeError):
        here @ torch.eye(2)
    WAITS.clear()
    torch.linalg.cholesky_ex(here)
    assert not WAITS
    torch.linalg.solve(here, here), torch.linalg.qr(here)
    assert {kind for kind, *_ in WAITS} == {"_linalg_solve_ex", "_linalg_check_errors", "linalg_qr"}


def training():
    """It gives the CPU's figures. Once its caches are full, a step waits once, and another thread draws its batch."""
    steps, threads, draw = WaitsOfEachStep(), set(), Data.draw

    def watched_draw(*arguments):
        threads.add(threading.current_thread())
        return draw(*arguments)

    machine = {"accelerator": AnyDevice(), "strategy": SingleDeviceStrategy(DEVICE), "callbacks": [steps]}
    # Fused Adam is only for the devices that PyTorch knows.
    with mock.patch.object(Data, "draw", watched_draw), mock.patch("torch.optim.adam._device_dtype_check_for_fused"):
        state = trained("validation.figures_every=3", **machine)
    np.testing.assert_allclose(*([*run.latest["validation"].values()] for run in (state, trained())), 1e-3, 1e-3)
    assert steps.waits[-1].total() == 1, steps.waits[-1]
    assert threading.main_thread() not in threads


def gradient(layer, case):
    """Both passes stay on the device, and never wait for it but where `EXPECTED_WAITS` says."""
    problem, start = TRAINING_CASES[case]()
    batch, network = problem.batch().to(DEVICE), Network(layer, layers=1, hidden=4).to(DEVICE)
    WAITS.clear()
    design = network(batch, start)
    measure(batch, design.beams, design.noise, design.combiners).secrecy_rate.sum().backward()
    assert {(kind, file) for kind, file, _ in WAITS} <= EXPECTED_WAITS, WAITS
    assert network.schedule.user_heads[-1].bias.grad.cpu().any()


def method(name, problem=PROBLEM):
    design, wanted = (solve(each, name, backend="torch", **METHODS[name]) for each in (on_device(problem), problem))
    assert design.beams.device == design.score.device == DEVICE
    np.testing.assert_allclose(design.score.cpu(), wanted.score, rtol=1e-6)


def beamformer():
    """Moved to the device, it gives the CPU's design, and the CPU's gradient to a field that stays on the CPU."""
    results = []
    for device in (DEVICE, torch.device("cpu")):
        angles = torch.tensor(PROBLEM.target_angles_deg, requires_grad=True)
        module = Beamformer(PROBLEM, "unfolded", trainable=True, iterations=1).to(device)
        score = module(PROBLEM.channels, target_angles_deg=angles).score
        assert score.device == device
        score.sum().backward()
        results.append(torch.cat([score.detach().cpu(), angles.grad[:, 0]]))
    np.testing.assert_allclose(*results, rtol=1e-5)


def reports():
    design, wanted = (solve(problem, "null_steering") for problem in (ON_DEVICE, PROBLEM))
    np.testing.assert_allclose(assess(ON_DEVICE, design.beams, design.artificial_noise).score.cpu(), wanted.score)
    accuracies = (sensing_accuracy(each, 1e-6, 64, 1.0).angle_std_deg for each in (design, wanted))
    np.testing.assert_allclose(*(torch.as_tensor(accuracy).cpu() for accuracy in accuracies))
    assert design.explain() == wanted.explain()
    assert "failed" not in str(compare(ON_DEVICE, ["null_steering"]))


def plot(draw):
    """It draws the lines that it draws from the CPU."""
    ours, wanted = (draw(problem, Figure().subplots()).lines for problem in (ON_DEVICE, PROBLEM))
    assert wanted
    for line, other in zip(ours, wanted, strict=True):
        np.testing.assert_allclose(line.get_ydata(), other.get_ydata(), rtol=1e-4, atol=1e-4)


def _pattern(problem, ax):
    return plot_pattern(solve(problem, "iterative", iterations=0), ax=ax)


def _leakage(problem, ax):
    return plot_leakage(solve(problem, "iterative", iterations=0), ax=ax)


def _sweep(problem, ax):
    return plot_sweep(sweep(problem, "snr_db", [0, 10], ["null_steering"]), ax=ax)


def _convergence(problem, ax):
    return plot_convergence(problem, iterations=1, ax=ax)


CHECKS = {
    "the_device_itself": the_device_itself,
    "training": training,
    **{name: partial(method, name) for name in METHODS},
    "beamformer": beamformer,
    **{f"{layer}_{case}": partial(gradient, layer, case) for layer in LAYERS for case in TRAINING_CASES},
    "auto_deployment": lambda: method("auto", TRAINING_CASES["deployment"]()[0]),
    "reports": reports,
    "plot_pattern": partial(plot, _pattern),
    "plot_leakage": partial(plot, _leakage),
    "plot_sweep": partial(plot, _sweep),
    "plot_convergence": partial(plot, _convergence),
}


def outcome(check):
    try:
        with redirect_stdout(sys.stderr):
            check()
    except Exception:
        return traceback.format_exc()
    return "ok"


if __name__ == "__main__":
    torch.set_num_threads(1)
    figures.ITERATIONS = 1  # every operation is slow here
    print(json.dumps({name: outcome(CHECKS[name]) for name in sys.argv[1:] or CHECKS}))
