"""What must not change a network's answer, whatever its weights."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from drawing import draw

from unfolded_isac import solve
from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.subspace import expand, reduce
from unfolded_isac.network.checkpoint import save_network


def assert_same(one, other):
    torch.testing.assert_close(one, other, atol=1e-6, rtol=0)


@pytest.mark.parametrize("start", ["regularised", "matched_filter"])
def test_reordering_the_users_only_reorders_the_beams(network, sharing, start):
    problem = draw(targets=2, power_sharing=sharing, path_loss_spread_db=20)
    problem = replace(problem, noise_power_mw=np.array([[1, 2, 0.5, 3]]), user_power_mw=np.array([[10, 30, 25, 20]]))
    order, per_user = [2, 0, 3, 1], ("channels", "weights", "noise_power_mw", "user_power_mw")
    shuffled = replace(problem, **{name: getattr(problem, name)[:, order] for name in per_user})
    one, other = network(problem.batch(), start), network(shuffled.batch(), start)
    assert_same(other, one._replace(beams=one.beams[..., order]))


def test_antenna_space_gives_what_the_subspace_gives(network, sharing):
    batch = draw(targets=2, power_sharing=sharing).batch()
    scene, basis = reduce(batch, full=True)
    *_, last = network.iterates(scene)
    assert last.shape[1] == 16
    assert_same(expand(scene, basis, finish(scene, last)), network(batch))


@pytest.mark.parametrize(("kind", "tolerance"), [(np.complex64, 1e-2), (np.complex128, 1e-6)])
def test_other_units_give_the_same_design(network, tmp_path, kind, tolerance):
    save_network(network, tmp_path / "weights.safetensors", {})
    method = "unfolded" if network.layer == "nqt" else "preconditioned"
    plain = draw(targets=2)
    plain = replace(plain, channels=plain.channels.astype(kind))
    tiny = replace(
        plain, channels=1e-6 * plain.channels, noise_power_mw=1e-12, target_gain=1e-12, min_sensing_power_mw=2e-12
    )
    one, other = (solve(problem, method, checkpoint=tmp_path, backend="torch") for problem in (plain, tiny))
    assert other.beams.dtype == kind
    assert other.feasible.any()
    np.testing.assert_allclose(other.beams, one.beams, atol=tolerance)
    np.testing.assert_allclose(other.artificial_noise, one.artificial_noise, atol=tolerance)
    np.testing.assert_allclose(other.score, one.score, atol=tolerance)


def test_an_instance_alone_gets_what_it_gets_in_a_batch(network):
    batch = replace(draw(3), noise_power_mw=np.array([0.01, 1, 100])).batch()
    alone = [network(batch[index : index + 1]).beams for index in range(3)]
    assert_same(torch.cat(alone), network(batch).beams)


def test_a_trace_gives_what_runs_of_each_depth_give(network):
    batch = draw().batch()
    assert_same(list(network.trace(batch)), [network(batch, layers=depth) for depth in range(network.layers + 1)])
