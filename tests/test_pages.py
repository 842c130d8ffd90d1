"""What the README and the guide tell a reader to run. Building the site checks the links within `docs/`."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from geometries import gaussian
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy.io import savemat

from unfolded_isac import Problem, assess, solve
from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.resources import CONF

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"\]\((?!https:)([^)#]+)", README)
    assert len(targets) > 20
    assert [target for target in targets if not (ROOT / target).is_file()] == []


def test_the_readme_command_reads_a_plain_channel_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channels = gaussian(np.random.default_rng(0), 200, 4, 16)
    savemat("csi.mat", {"H": channels})
    overrides = shlex.split(re.search(r"evaluate\.py (channels\.path=.*)", README)[1], comments=True)
    with initialize_config_dir(str(CONF), version_base=None):
        config = OmegaConf.to_container(compose("evaluate", overrides))
    problem, _ = problem_from_file(config["channels"], config["scenario"], np.random.default_rng(0))
    np.testing.assert_array_equal(problem.channels, channels)


def test_the_pytorch_page_trains_saves_and_differentiates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    for example in examples("guide/pytorch.md"):
        exec(example, names)
    shipped, tuned = (solve(names["problem"], "unfolded", checkpoint=file) for file in (None, "mine.safetensors"))
    assert not (shipped.beams == tuned.beams).all()
    assert names["angle"].grad.abs() > 0


def test_guarding_each_path_holds_the_cap_at_any_phases():
    rng = np.random.default_rng(0)
    problem, traced = Problem(gaussian(rng, 2, 3, 16), [20.0], 1.0), gaussian(rng, 2, 3, 2, 16)
    names = {"np": np, "replace": replace, "solve": solve, "problem": problem, "traced": traced}
    (recipe,) = examples("guide/security.md")
    exec(recipe, names)
    design = names["design"]
    assert design.score.min() > 10
    for phases in np.exp(2j * np.pi * rng.random((5, 2, 3, 1, 1))):
        whole_channel = replace(problem, eavesdropper_channels=(phases * traced).sum(1, keepdims=True))
        assert assess(whole_channel, design.beams, design.artificial_noise).feasible.all()
