import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
import yaml

from unfolded_isac import cli
from unfolded_isac.training.config import RULES, check, flatten

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("argument", "named"),
    [
        ("trainer.stepz=3", "trainer.stepz: unknown config key"),
        ("+trainer.stepz=3", "trainer.stepz: config keys cannot be added"),
        ("~seed", "seed: config keys cannot be added or removed"),
        ("model=other", "model/other"),
        ("seed=[", "seed"),
        ("trainer.steps=0", "trainer.steps: must be a whole number"),
        ("optimiser.learning_rate=nan", "optimiser.learning_rate: must be a positive number"),
        ("optimiser.betas=0.9", "optimiser.betas: must be two numbers"),
        ("objective.tradeoff=2", "objective.tradeoff: must be a number from 0 to 1"),
        ("scenario.total_power_mw=-1", "total_power_mw"),
        ("trainer.device=mps", "trainer.device: must be auto or cpu or cuda"),
        ("trainer.nodes=2", "trainer.nodes: more than one node needs srun or torchrun"),
        ("channels.path=absent.mat", "absent.mat"),
        ("init=absent", "absent does not exist"),
        ("resume=absent", "resume: absent is not a run folder"),
    ],
)
def test_bad_input_gets_one_line_that_names_it_and_no_folder(command, tiny, tmp_path, capsys, argument, named):
    with pytest.raises(SystemExit) as stopped:
        command(cli.train, *tiny, argument)
    assert named in stopped.value.code
    assert "\n" not in stopped.value.code
    assert not capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused(run, tmp_path):
    with pytest.raises(ValueError, match=r"^trainer\.device: cuda needs"):
        run(tmp_path, "trainer.device=cuda")


@pytest.mark.parametrize(("script", "first"), [(cli.train, "model"), (cli.evaluate, "study")])
def test_help_lists_the_commands_own_keys_before_the_scenarios(command, capsys, script, first):
    with pytest.raises(SystemExit):
        command(script, "--help")
    keys = list(yaml.safe_load(capsys.readouterr().out.partition("other flags):")[2]))
    assert (keys[0], keys[-2:]) == (first, ["scenario", "channels"])


def test_a_mistyped_key_in_an_experiment_file_is_refused(command, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\ntrainer: {stepz: 3}\n")
    with pytest.raises(SystemExit, match=r"trainer\.stepz: unknown config key"):
        command(cli.train, "--config-dir", ".", "experiment=mine")


@pytest.mark.parametrize("option", sorted((ROOT / "conf").glob("experiment/*.yaml")), ids=lambda path: path.stem)
def test_each_experiment_is_valid_and_changes_something(config, option):
    cfg = config(f"experiment={option.stem}")
    check(cfg)
    assert cfg.trainer.steps < config().trainer.steps


def test_every_key_is_in_the_reference(config):
    reference = (ROOT / "docs/reference/configuration.md").read_text(encoding="utf-8")
    keys = [*RULES, *(key.removeprefix("scenario.") for key in flatten(config()) if key.startswith("scenario."))]
    assert [key for key in keys if f"`{key}`" not in reference] == []


def test_the_wheel_finds_its_own_configs_and_weights_from_another_directory(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    (scripts,) = site.glob("*.dist-info/entry_points.txt")
    assert "unfolded-isac-train = unfolded_isac.cli:train" in scripts.read_text()
    assert "unfolded-isac-evaluate = unfolded_isac.cli:evaluate" in scripts.read_text()

    program = """
from unfolded_isac import cli
from unfolded_isac.network.checkpoint import shipped, weights_file
print(weights_file(shipped("unfolded")))
cli.train()
"""
    arguments = [sys.executable, "-c", program, "--help", "model=preconditioned"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout
    assert output.startswith(str(site))
    assert "layer: preconditioned" in output
    assert "manual" not in output  # which a wheel lacks
