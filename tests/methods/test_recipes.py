"""Each recipe of the manual gains over its plain choice, already after a few steps."""

import runpy
from pathlib import Path

import pytest

from unfolded_isac.network.checkpoint import load_network

STEPS = 5


def main_of(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / f"{name}.py"))["main"]


@pytest.mark.parametrize("name", ["surface", "movable_antennas", "hybrid_array"])
def test_the_tuned_hardware_beats_the_plain_choice(name):
    plain, tuned = main_of(name)(STEPS)
    assert tuned > 1.05 * plain > 0


def test_a_band_gains_from_its_squint_and_from_sharing_its_budget():
    squint_ignored, equal_powers, shared = main_of("ofdm_band")(STEPS)
    assert squint_ignored < 0.5 * equal_powers
    assert shared > 1.03 * equal_powers


def test_fine_tuning_raises_its_own_utility_on_unseen_channels(tmp_path):
    shipped, tuned = main_of("fine_tuning")(STEPS, tmp_path / "mine.safetensors")
    assert tuned > 1.1 * shipped > 0
    assert load_network(tmp_path / "mine.safetensors").method == "unfolded"
