"""The loop that keeps no graph, against autograd on the plain loop."""

import pytest
import torch
from drawing import draw

from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.algorithm.repetition import repeat
from unfolded_isac.methods.networks import find_network
from unfolded_isac.network.recipe import Recipe


def step(constants, state, index):
    (scale, shift), (x, count) = constants, state
    return (scale * x).sin() + shift / (1 + index), count + 1


@pytest.mark.parametrize("steps", [0, 1, 8, 19])
def test_its_first_and_second_derivatives_are_the_slopes(steps):
    def run(scale, x):
        constants = scale, scale.square()  # one constant is made from the other
        return repeat(step, constants, (x, torch.tensor(0)), 30, lambda state: state[1] >= steps)[0] * scale

    arguments = [torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in ([0.9, 0.5], [0.3, -1])]
    assert torch.autograd.gradcheck(run, arguments)
    assert torch.autograd.gradgradcheck(run, arguments)


def test_a_refinements_graph_does_not_grow_with_its_layers():
    problem = draw(2, antennas=8, users=3)
    problem = problem.with_fields(channels=torch.tensor(problem.channels, requires_grad=True))

    def saved_entries(layers):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            solution = Recipe(find_network("unfolded", None), 1, effort=Effort(layers)).run(problem.batch())
        assert (solution.iterations == 1 + layers).all()
        return sum(sizes)

    assert saved_entries(12) == saved_entries(2)
