"""Each hand-written gradient, against finite differences."""

import weakref

import pytest
import torch

from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.priced import _water_fill
from unfolded_isac.algorithm.projection import _rescaled
from unfolded_isac.gradients import soft_clip
from unfolded_isac.system.powers import inner, power

FLOORS = torch.linspace(0, 0.99, 6, dtype=torch.float64)[:, None]
LEAST = torch.tensor([True, False, False, True])
FUNCTIONS = {  # of two complex and two positive tensors [6,4]
    "power": lambda x, y, p, q: power(x),
    "inner": lambda x, y, p, q: inner(x, y[:1]),
    "soft clip": lambda x, y, p, q: soft_clip(p - q, 2.0, 3.0),
    "fair level": lambda x, y, p, q: fair_level(p**3, FLOORS),
    "water-filling": lambda x, y, p, q: _water_fill(p, q[:1], p[:, :1] + q),
    "rescaled entries": lambda x, y, p, q: _rescaled(x, p, lambda each: each, LEAST),
    "rescaled groups": lambda x, y, p, q: _rescaled(x, 3 * p[:1], lambda each: each.sum(0, keepdim=True), None),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives_are_right(name):
    x, y, p, q = torch.randn(4, 6, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    inputs = [each.clone().requires_grad_() for each in (x, y, p.real.exp(), q.real.exp())]
    assert torch.autograd.gradcheck(FUNCTIONS[name], inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(FUNCTIONS[name], inputs, fast_mode=True)


def test_an_argument_that_was_changed_in_place_is_refused():
    x = 2j * torch.ones(3, requires_grad=True)
    total = power(x).sum()
    x += 1
    with pytest.raises(RuntimeError, match="inplace"):
        total.backward()


def test_a_long_graph_is_freed_as_soon_as_it_is_dropped():
    x = torch.ones(1, 1, dtype=torch.complex64, requires_grad=True)
    first = weakref.ref(x)
    for _ in range(5000):
        x = _rescaled(x, torch.ones(()), lambda each: each, None)
    del x
    assert first() is None
