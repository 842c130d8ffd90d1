import math
import runpy
from pathlib import Path

import pytest
import torch

from unfolded_isac.system.geometry.steering import steering

pytest.importorskip("sionna.phy")


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "sionna_umi.py"))


def test_sionna_computes_the_same_sinrs(example):
    design, sinr = example["main"]()
    assert design.feasible.float().mean() > 0.9
    torch.testing.assert_close(sinr, design.sinr, rtol=1e-8, atol=1e-12)


def test_the_target_lies_where_sionna_puts_a_user_at_that_azimuth(example):
    example["config"].seed = 0
    drops, azimuth = 64, math.radians(example["TARGET_AZIMUTH_DEG"])
    place = torch.tensor([60 * math.cos(azimuth), 60 * math.sin(azimuth), 1.5]).repeat(drops, 1, 1)
    station = torch.tensor([0, 0, 10.0]).repeat(drops, 1, 1)
    still = torch.zeros(drops, 1, 3)
    model = example["urban_microcell"]()
    model.set_topology(place, station, still, still, still, torch.zeros(drops, 1, dtype=torch.bool), los=True)
    problem = example["to_problem"](example["frequency_response"](model))

    angles = torch.linspace(-90, 90, 361, dtype=torch.float64)
    matched = problem.channels[:, 0].to(torch.complex128).mH
    pattern = (steering(angles, example["ANTENNAS"]) @ (matched / matched.norm(dim=0))).abs().square().sum(1)
    assert angles[pattern.argmax()].item() == pytest.approx(problem.target_angles_deg[0], abs=1.5)
