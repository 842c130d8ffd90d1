"""Whatever the kernel does not declare runs in PyTorch, and is refused by name under backend="compiled"."""

from dataclasses import dataclass, fields

import numpy as np
import pytest

from unfolded_isac import Problem, solve
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.compiled import support
from unfolded_isac.methods.pieces import whole_piece
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.rows import Block, Layout

CHANNELS = np.eye(2, 8, dtype=np.complex64)


@dataclass(frozen=True, eq=False, repr=False)
class Wider(Problem):
    new_field: object = None


@dataclass(frozen=True, eq=False)
class Flagged(Layout):
    new_flag: bool = False


class Custom(Network):
    pass


def refusal(problem, layout, network):
    try:
        support.check(Recipe(network, 0), whole_piece(problem).kind._replace(layout=layout))
    except support.Unsupported as reason:
        return str(reason)
    return None


def test_a_new_field_runs_in_pytorch_and_is_refused_by_name():
    problem = Wider(CHANNELS, [30.0], 1.0, new_field=np.zeros(3))
    np.testing.assert_array_equal(solve(problem, "unfolded").beams, solve(problem, "unfolded", backend="torch").beams)
    with pytest.raises(ValueError, match="backend: the compiled kernel does not support new_field"):
        solve(problem, "unfolded", backend="compiled")


def test_a_new_field_at_its_default_changes_nothing():
    problem = Wider(CHANNELS, [30.0], 1.0)
    assert refusal(problem, problem.layout, Network()) is None


def test_a_new_flag_or_kind_of_network_is_named():
    problem = Problem(CHANNELS, [30.0], 1.0)
    flagged = Flagged(**{each.name: getattr(problem.layout, each.name) for each in fields(Layout)}, new_flag=True)
    assert refusal(problem, flagged, Network()) == "does not support new_flag"
    assert "Custom" in refusal(problem, problem.layout, Custom())
    network = Network()
    network.layer = "gains"
    assert refusal(problem, problem.layout, network) == "does not support the gains layer"


def test_the_declaration_names_only_what_exists():
    assert {each.name for each in fields(Problem)} >= support.PROBLEM_FIELDS
    assert {each.name for each in fields(Layout)} >= support.LAYOUT_FIELDS
    assert set(Block._fields) >= support.BLOCK_FIELDS


def test_the_default_backend_leaves_a_huge_instance_to_pytorch():
    def is_left(**fields):
        problem = Problem(np.eye(4, fields.pop("antennas"), dtype=np.complex64), [-40.0, 40.0], 1.0, **fields)
        return support.is_quicker_in_pytorch(Recipe(Network(), 1, effort=Effort(1)), whole_piece(problem).kind)

    assert not is_left(antennas=1024)
    assert not is_left(antennas=12, eavesdropper_channels=np.ones((600, 12)))
    assert is_left(antennas=512, antenna_power_mw=1.0)
    assert is_left(antennas=64, antenna_power_mw=2.0, angle_uncertainty_deg=30.0, half_beamwidth_deg=None)
