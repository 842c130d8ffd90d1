import warnings

import pytest
import torch
from hydra import compose, initialize_config_dir
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator

from unfolded_isac.network.checkpoint import load_network
from unfolded_isac.resources import CONF
from unfolded_isac.training.run import train
from unfolded_isac.training.state import saved_states

SHORT = """
    model.layers=1 model.hidden=4 init_start=null scenario.antennas=8 scenario.path_loss_spread_db=20
    data.mixture=false data.batch_size=32 data.hfro_share=0 optimiser.learning_rate=0.02 trainer.steps=4
    trainer.progress=false validation.instances=32 validation.every=2 validation.compared_instances=0
    validation.figures_every=0
""".split()  # noqa: SIM905


def trained(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return train(compose("train", list(overrides)), overrides)


def run(folder, device, *changes):
    return trained(*SHORT, f"output='{folder}'", f"trainer.device={device}", *changes)


def assert_same_figures(state, other):
    """Another device rounds differently, and Adam carries that into the weights."""
    ours, theirs = (each.latest["validation"] for each in (state, other))
    gain = theirs["objective/total"] - other.before["validation"]["objective/total"]
    assert ours["objective/total"] == pytest.approx(theirs["objective/total"], abs=gain / 4)


@pytest.fixture(scope="module")
def on_the_cpu(tmp_path_factory):
    return run(tmp_path_factory.mktemp("cpu"), "cpu")


def test_a_short_run_learns_what_it_learns_on_the_cpu(device, on_the_cpu, tmp_path):
    state = run(tmp_path, device)
    assert state.before["validation"] == pytest.approx(on_the_cpu.before["validation"], rel=1e-3, abs=1e-3)
    assert state.latest["validation"]["objective/total"] > state.before["validation"]["objective/total"]
    assert_same_figures(state, on_the_cpu)


def test_the_preconditioned_network_trains_on_the_mixture(device, tmp_path):
    changes = ["model=preconditioned", "data.mixture=true", "data.hfro_share=0.5", "validation.instances=2"]
    if device == "cuda":  # tests/training/test_board.py has these on the CPU
        changes += ["validation.compared_instances=2", "validation.figures_every=4"]
    state = run(tmp_path, device, *changes, "validation.every=4")
    assert (state.step, state.skipped) == (4, 0)
    assert load_network(tmp_path).schedule.user_heads[-1].weight.any()


def test_a_run_resumes_on_another_device(device, on_the_cpu, tmp_path):
    for first, second in {("cpu", device), (device, "cpu")}:
        folder = tmp_path / first
        run(folder, first)
        saved_states(folder)[-1].unlink()  # as if it had stopped half-way
        state = trained(f"resume='{folder}'", f"trainer.device={second}")
        assert max(value for name, value in state.moments.items() if name.endswith(":step")) == 4
        assert_same_figures(state, on_the_cpu)


def test_allowing_tf32_changes_nothing_in_a_run_and_is_still_allowed_afterwards(tf32, on_the_cpu, tmp_path):
    with tf32:
        state = run(tmp_path, "cpu")
    assert torch.get_float32_matmul_precision() == "high"
    assert state.latest["validation"] == pytest.approx(on_the_cpu.latest["validation"], rel=1e-5, abs=1e-5)


def test_a_mac_gets_no_advice_about_its_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(tmp_path, "cpu", "trainer.steps=1")
    assert not [warning for warning in caught if "GPU" in str(warning.message)]


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this PyTorch has only the older setting")
def test_tf32_in_the_newer_setting_passes_the_check_that_lightning_makes_on_ampere(
    reset_precision, monkeypatch, tmp_path
):
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    seen = []
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: seen.append(torch.get_float32_matmul_precision()))
    run(tmp_path, "cpu", "trainer.steps=1")
    assert seen == ["highest"]
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
