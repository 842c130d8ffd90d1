"""Channels from a function of the user's, in both commands."""

import csv
import pickle
import shlex

import numpy as np
import pytest
import torch

from unfolded_isac import cli
from unfolded_isac.config.generator import ChannelGenerator
from unfolded_isac.network.checkpoint import read_provenance
from unfolded_isac.training.data import Data
from unfolded_isac.training.state import load_state, saved_states

FUNCTIONS = """
import numpy as np
import torch
from unfolded_isac import Problem

def draw(rng, count):
    return 3 + rng.normal(size=(count, 2, 6)) + 1j * rng.normal(size=(count, 2, 6))

def tensor(rng, count):
    return torch.tensor(draw(rng, count))

def sized(rng, count, users, antennas):
    return rng.normal(size=(count, users, antennas))

def fields(rng, count):
    return dict(channels=draw(rng, count), noise_power_mw=7.0, target_angles_deg=[5, 50], power_sharing="pooled")

def whole(rng, count):
    return Problem(**fields(rng, count))

def unseeded(rng, count):
    return draw(np.random.default_rng(), count)

def too_many(rng, count):
    return draw(rng, count + 1)

def spoilt(rng, count):
    return draw(rng, count) * np.nan

def misspelt(rng, count):
    return {"channels": draw(rng, count), "noise": 1}

def forgetful(rng, count):
    draw(rng, count)

def uncounted(rng):
    return draw(rng, 2)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    return tmp_path / "mine.py"


def drawn(path, **changes):
    return ChannelGenerator(path, {"snr_db": 10.0}).draw(np.random.default_rng(1), 3, **changes)


@pytest.mark.parametrize(
    ("function", "targets", "noise", "sharing"),
    [("draw", 1, 10, "per_user"), ("tensor", 1, 10, "per_user"), ("fields", 2, 7, "pooled"), ("whole", 2, 7, "pooled")],
)
def test_the_scenario_gives_what_the_function_leaves_out(mine, function, targets, noise, sharing):
    problem = drawn(f"{mine}:{function}")
    np.testing.assert_array_equal(problem.channels.real, 3 + np.random.default_rng(1).normal(size=(3, 2, 6)))
    assert (problem.shape, problem.power_sharing) == ((3, 2, 6, targets), sharing)
    assert problem.tables["noise_power_mw"] == pytest.approx(noise)


def test_a_study_can_vary_the_scenario_and_the_functions_own_parameters(mine):
    problem = drawn(f"{mine}:sized", users=5, snr_db=0.0)
    assert (problem.shape, problem.tables["noise_power_mw"]) == ((3, 5, 16, 1), 100)
    assert drawn(f"{mine}:draw", users=2, antennas=6).shape == (3, 2, 6, 1)


@pytest.mark.parametrize(("function", "key"), [("draw", "users"), ("fields", "snr_db"), ("whole", "min_fairness")])
def test_a_study_cannot_vary_what_the_function_decides(mine, function, key):
    with pytest.raises(ValueError, match=f"decides {key}"):
        drawn(f"{mine}:{function}", **{key: 1})


def test_a_function_that_ignores_its_seed_gets_a_warning(mine):
    with pytest.warns(UserWarning, match="different channels for the same seed"):
        drawn(f"{mine}:unseeded")


def test_another_process_can_take_a_generator_from_a_file(mine):
    copy = pickle.loads(pickle.dumps(ChannelGenerator(f"{mine}:draw", {})))
    np.testing.assert_array_equal(copy.draw(np.random.default_rng(1), 3).channels, drawn(f"{mine}:draw").channels)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("mine.py:too_many", "expected [2,K,N]"),
        ("mine.py:spoilt", "channels:"),
        ("mine.py:misspelt", "noise: is not a field"),
        ("mine.py:forgetful", "channels: are missing"),
        ("mine.py:uncounted", "failed on (rng, 2) with TypeError"),
        ("mine.py:absent", "could not import this channel generator"),
        ("mine.py", "mine.py:draw"),
        ("3", "channels.generator: must be like"),
        ("mine.py:draw channels.path=h.npy", "channels.path: is for a channel file"),
        ("mine.py:draw channels.relative_snr=true", "channels.relative_snr: is for a channel file"),
    ],
)
def test_a_bad_generator_gets_one_line(command, tiny, mine, arguments, named):
    with pytest.raises(SystemExit) as stopped:
        command(cli.train, *tiny, *f"channels.generator={arguments}".split())
    assert named in stopped.value.code
    assert "\n" not in stopped.value.code


def test_it_replaces_the_mixture_in_training(config, tiny, mine):
    data = Data(config(*tiny, "data.mixture=true", f"channels.generator='{mine}:draw'"))
    for channels in (data.draw(0)[0].channels.numpy(), data.draw(1)[0].channels.numpy(), data.validation.channels):
        assert channels.shape == (4, 2, 6)
        assert channels.real.mean() == pytest.approx(3, abs=0.6)


def test_a_run_is_evaluated_on_it_and_resumes_elsewhere_to_the_same_bits(
    command, resume, tiny, mine, monkeypatch, capsys
):
    command(cli.train, *tiny, "channels.generator=mine.py:draw", "output=run")
    folder, printed = mine.parent / "run", capsys.readouterr().out
    unbroken = load_state(folder)
    assert str(mine.parent) not in str(read_provenance(folder))

    _, *arguments = shlex.split(printed.partition("Evaluate it:")[2].splitlines()[0])
    quick = ["study.compare.methods=[unfolded_torch]", "study.compare.iterations=0", "instances=4", "output=report"]
    command(cli.evaluate, *arguments, *quick)
    with (mine.parent / "report/compare.csv").open(encoding="utf-8") as file:
        score = float(next(csv.DictReader(file))["score"])
    assert score == pytest.approx(unbroken.latest["validation"]["secrecy_rate"], rel=0.2)  # Table I's is twice that
    assert "mine.py:draw" in (mine.parent / "report/report.md").read_text(encoding="utf-8")

    saved_states(folder)[-1].unlink()
    monkeypatch.chdir(folder)
    torch.testing.assert_close(resume(folder).weights, unbroken.weights, rtol=0, atol=0)
