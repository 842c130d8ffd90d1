"""The weights file."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from drawing import draw
from safetensors import safe_open
from safetensors.torch import save_file

from unfolded_isac import Problem, solve
from unfolded_isac.network.checkpoint import load_network, read_provenance, save_network


@pytest.fixture
def saved(perturbed, tmp_path):
    path = tmp_path / "weights.safetensors"
    save_network(perturbed(), path, {"seed": 3})
    return path


def rewrite(path, change=torch.clone, **header):
    with safe_open(path, "pt") as file:
        names = file.keys()
        header, weights = file.metadata() | header, {name: change(file.get_tensor(name)) for name in names}
    save_file(weights, path, header)


def assert_refused(path, reason):
    with pytest.raises(ValueError, match=f"^checkpoint: .*{reason}") as caught:
        load_network(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "architecture",
    [{}, {"layer": "preconditioned", "hidden": 16}, {"layers": 0}, {"learn": "kappa"}, {"learn": "plain_kappa"}],
    ids=str,
)
def test_a_round_trip_gives_the_same_designs(perturbed, tmp_path, architecture):
    network, batch = perturbed(**architecture), draw().batch()
    save_network(network, tmp_path / "mine.safetensors", {})
    loaded = load_network(tmp_path / "mine.safetensors")
    assert not loaded.training
    torch.testing.assert_close(loaded(batch), network(batch), atol=0, rtol=0)


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_weights_of_format_version_2_give_the_beams_that_they_gave(method):
    folder = Path(__file__).parents[1] / "fixtures" / "weights_v2"
    fields = dict(np.load(folder / "beams.npz"))
    beams = {name: fields.pop(name) for name in ("unfolded", "preconditioned")}[method]
    design = solve(Problem(**fields), method, checkpoint=folder / f"{method}.safetensors", backend="torch")
    np.testing.assert_allclose(design.beams, beams, atol=1e-6)


def test_a_run_folder_stands_for_its_weights_and_keeps_their_provenance(saved):
    assert load_network(saved.parent).layers == 3
    assert read_provenance(saved.parent) == {"seed": 3}


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"^checkpoint: .*absent"):
        load_network(tmp_path / "absent")


@pytest.mark.parametrize("kept", [0, 5, 200, -1])
def test_a_truncated_file_is_refused(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    assert_refused(saved, "truncated")


def test_another_projects_weights_are_refused(saved):
    save_file({"weight": torch.ones(3)}, saved)
    assert_refused(saved, "does not hold unfolded-isac weights")


def test_a_future_version_is_refused(saved):
    rewrite(saved, version="999")
    assert_refused(saved, "version 999")


@pytest.mark.parametrize("architecture", [{"layers": 4}, {"layers": 10**9}, {"hidden": 10**6}, {"colour": 1}], ids=str)
def test_a_header_that_does_not_fit_the_weights_is_refused(saved, architecture):
    rewrite(saved, architecture=json.dumps({"layers": 3} | architecture))
    assert_refused(saved, "do not fit")


def test_weights_that_are_not_finite_are_refused(saved):
    rewrite(saved, lambda weight: weight * torch.nan)
    assert_refused(saved, "NaN")


@pytest.mark.parametrize("dump", [pickle.dump, torch.save])
def test_a_pickle_is_refused_without_being_run(saved, tmp_path, dump):
    witness = tmp_path / "ran"

    class Touch:
        def __reduce__(self):
            return witness.touch, ()

    with saved.open("wb") as file:
        dump(Touch(), file)
    assert_refused(saved, "not a weights file")
    assert not witness.exists()
