"""The ways that take many rows at a linear cost give the designs of the direct ways."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian, wide_problem

from unfolded_isac import solve
from unfolded_isac.algorithm import noise_beam, response
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.network.recipe import Recipe


def crowd(*features, antennas_each=1):
    listeners = 0.2 * gaussian(np.random.default_rng(0), 1, 50, antennas_each, 6)
    problem = wide_problem(0, *features, antennas=6, eavesdropper_channels=listeners)
    return replace(problem, channels=problem.channels.astype(complex))


@pytest.mark.parametrize("problem", [crowd(), crowd("uncapped", "max_min", antennas_each=2)], ids=["plain", "wide"])
def test_woodburys_identity_changes_neither_the_start_nor_the_refinement(perturbed, monkeypatch, problem):
    recipe, sizes = Recipe(perturbed(), 1, effort=Effort(3)), (2, 6, problem.layout)
    assert noise_beam.has_many_rows(*sizes)
    assert response.has_many_quantities(*sizes)
    with torch.no_grad():
        linear = recipe.run(problem.batch())
        monkeypatch.setattr(noise_beam, "FEW_ROWS", 10**6)
        monkeypatch.setattr(response, "FEW_QUANTITIES", 10**6)
        direct = recipe.run(problem.batch())
    torch.testing.assert_close(linear.beams, direct.beams, atol=1e-6, rtol=0)
    torch.testing.assert_close(linear.noise, direct.noise, atol=1e-6, rtol=0)


def test_the_gradient_through_many_rows_is_that_of_finite_differences(perturbed):
    problem, recipe = crowd(), Recipe(perturbed(), 1, effort=Effort(2))
    channels, direction = torch.tensor(problem.channels), torch.tensor(gaussian(np.random.default_rng(1), 1, 2, 6))

    def power(step):
        return recipe.run(replace(problem, channels=channels + step * direction).batch()).beams.abs().square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(power(step), step)
    with torch.no_grad():
        assert slope.item() == pytest.approx((power(1e-6) - power(-1e-6)).item() / 2e-6, rel=1e-3)


def test_hundreds_of_listeners_are_still_refined():
    listeners = 0.1 * gaussian(np.random.default_rng(0), 900, 6)
    problem = wide_problem(0, users=3, antennas=6, eavesdropper_channels=listeners)
    refined, plain = solve(problem), solve(problem, "unfolded")
    assert refined.converged.all()
    assert refined.score > plain.score > 0
