import sys
from functools import partial

import pytest
from configs import composed

from unfolded_isac.training.run import train

TINY = [
    "model.layers=1",
    "model.hidden=4",
    "init_start=null",
    "scenario.antennas=8",
    "scenario.users=3",
    "data.mixture=false",
    "data.batch_size=4",
    "data.hfro_share=0",
    "trainer.steps=4",
    "trainer.device=cpu",
    "trainer.progress=false",
    "validation.instances=4",
    "validation.compared_instances=0",
    "validation.every=2",
    "validation.figures_every=0",
]


@pytest.fixture(scope="session")
def tiny():
    """The overrides of a run that takes a fraction of a second."""
    return TINY


@pytest.fixture(scope="session")
def config():
    return partial(composed, "train")


@pytest.fixture(scope="session")
def run(config):
    """Train a tiny network in a folder, and return the final state."""

    def trained(folder, *changes):
        overrides = [*TINY, f"output='{folder}'", *changes]
        return train(config(*overrides), overrides)

    return trained


@pytest.fixture(scope="session")
def resume(config):
    def resumed(folder, *changes):
        overrides = [f"resume='{folder}'", *changes]
        return train(config(*overrides), overrides)

    return resumed


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Call a console script in this process, from an empty directory."""
    monkeypatch.chdir(tmp_path)

    def called(script, *arguments):
        monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
        monkeypatch.setattr(sys, "argv", [f"unfolded-isac-{script.__name__}", *arguments])
        script()

    return called
