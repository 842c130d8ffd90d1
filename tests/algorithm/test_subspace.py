"""Subspace coordinates and normalised units change nothing."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from drawing import WIDER, draw, draw_wider

from unfolded_isac import solve
from unfolded_isac.algorithm import reference
from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.subspace import expand, reduce


@pytest.mark.parametrize(("antennas", "size"), [(16, 10), (8, 8), (3, 3)])
def test_users_hear_in_the_subspace_what_they_hear_from_the_antennas(antennas, size):
    batch = draw(antennas=antennas, targets=2, snr_db=10).batch()
    scene, basis = reduce(batch)
    assert basis.shape == (4, antennas, size)
    torch.testing.assert_close(scene.h, batch.channels @ basis / np.sqrt(10))
    assert scene.null.sum() == max(size - 4, 0)
    assert not (scene.h * scene.null).any()


@pytest.mark.parametrize("start", ["regularised", "matched_filter"])
def test_the_reference_is_the_same_in_antenna_space(sharing, start):
    def design(full):
        scene, basis = reduce(draw(targets=2, power_sharing=sharing).batch(), full=full)
        assert scene.h.shape[-1] == (16 if full else 10)
        *_, last = islice(reference.progress(scene, reference.feasible_start(scene, start), False), 10)
        return expand(scene, basis, finish(scene, last.sent))

    torch.testing.assert_close(design(False), design(True), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("kind", "tolerance"), [(np.complex64, 1e-2), (np.complex128, 1e-6)])
def test_the_reference_is_the_same_in_other_units(kind, tolerance):
    plain = draw(targets=2)
    plain = replace(plain, channels=plain.channels.astype(kind))
    tiny = replace(
        plain, channels=1e-6 * plain.channels, noise_power_mw=1e-12, target_gain=1e-12, min_sensing_power_mw=2e-12
    )
    one, other = (solve(problem, "iterative", iterations=10) for problem in (plain, tiny))
    assert other.beams.dtype == kind
    assert other.feasible.all()
    np.testing.assert_allclose(other.beams, one.beams, atol=tolerance)
    np.testing.assert_allclose(other.score, one.score, atol=tolerance)


@pytest.mark.parametrize("name", WIDER)
def test_every_row_gets_in_the_subspace_what_it_gets_from_the_antennas(name):
    batch = draw_wider(name).batch()
    scene, basis = reduce(batch)
    torch.testing.assert_close(scene.a, batch.limit_rows() @ basis)
    torch.testing.assert_close(scene.a @ basis.mH / 100, batch.limit_rows())  # no part of a row is lost
