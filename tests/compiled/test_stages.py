"""The kernel against PyTorch, one stage at a time.

Each stage runs a recipe that needs only its own modules and those of the stages before it. So the first stage that
differs names the modules, in `compiled/mirror/` and in `algorithm/`, that have drifted apart.
"""

from dataclasses import replace

import numpy as np
import pytest
from geometries import FEATURES, MIXTURES, gaussian, wide_problem

from unfolded_isac import PowerLimit
from unfolded_isac.algorithm.refine import FREE_LAYERS, Effort
from unfolded_isac.compiled.structure import Scope, scope_of
from unfolded_isac.methods.backends import prepare_network
from unfolded_isac.methods.pieces import whole_piece
from unfolded_isac.methods.settings import Engine
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.design import solution_of
from unfolded_isac.system.metrics import measure

RNG = np.random.default_rng(0)
BRIEF = Effort(layers=5, tolerance=1e-3, loosest=3e-3)


def drawn(*features, **fields):
    problem = wide_problem(1, *features, count=2, **fields)
    return replace(problem, channels=problem.channels.astype(complex))


PROBLEMS = {
    "the paper's": drawn(users=3),
    "scarce antennas": drawn("pooled", users=4, antennas=4, min_fairness=0.0),
    "floors and error": drawn("rate_floors", "channel_error", "own_limit"),
    "cells": drawn("sector", "mask", "pooled", "channel_error"),
    "outnumbered": drawn("uncapped", antennas=4, eavesdropper_channels=gaussian(RNG, 4, 4)),
    "many listeners": drawn(antennas=6, eavesdropper_channels=0.2 * gaussian(RNG, 70, 6)),
    "many ceilings": drawn(antennas=6, limits=[PowerLimit("dark", gaussian(RNG, 110, 6), at_most_mw=200.0)]),
    "many antennas that listen": drawn(antennas=8, eavesdropper_channels=0.2 * gaussian(RNG, 1, 35, 2, 8)),
    "a panel's sector": drawn("slants", "pattern", "sector", "user_antennas", elevation_uncertainty_deg=2.0),
    "the weakest, uncapped": drawn("max_min", "uncapped", "listeners", weights=[1.0, 0.0, 2.0], users=3),
    **{feature: drawn(feature) for feature in FEATURES},
    **{"+".join(features): drawn(*features) for features in MIXTURES},
}


def run(problem, recipe, backend, warm=None):
    piece = whole_piece(problem)
    return prepare_network(recipe, piece.kind, Engine(backend)).run(piece, warm)


def check_metrics(design):
    beams, noise, *_, combiners = solution_of(design)
    expected = vars(measure(design.problem.batch(), beams, noise, combiners))
    assert list(design.margins) == list(expected["margins"])
    for found, wanted in ((design.margins, expected.pop("margins")), (vars(design), expected)):
        for name, value in wanted.items():
            message = f"{name} differs: see batch, aperture, steering, continuum, combining, echo, powers or metrics"
            np.testing.assert_allclose(found[name], value, rtol=1e-6, atol=1e-8, err_msg=message)


def check_stage(modules, problem, recipe, warm=None):
    ours, theirs = (run(problem, recipe, backend, warm) for backend in ("compiled", "torch"))
    for name in ("beams", "artificial_noise", "combiners", "score", "iterations", "converged"):
        found, wanted = getattr(ours, name), getattr(theirs, name)
        assert np.shape(found) == np.shape(wanted), f"{name} has another shape: see runner"
        if wanted is not None:
            np.testing.assert_allclose(found, wanted, atol=1e-5, err_msg=f"{name} differs: see {modules}")


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_stage_gives_the_design_that_pytorch_does(perturbed, name):
    problem, plain, learned = PROBLEMS[name], perturbed("nqt", 2, learn="kappa"), perturbed("nqt", 2)
    design = run(problem, Recipe(plain, 0), "compiled")
    check_metrics(design)
    users = problem.shape[1]
    mixing = np.eye(users) + 0.05 * gaussian(np.random.default_rng(0), users, users)  # it stays in the subspace
    given = replace(design, beams=design.beams @ mixing)
    check_stage("subspace, holding, loads, fair or finish", problem, Recipe(plain, 0), given)
    check_stage("priced, noise_beam or combiners", problem, Recipe(plain, 0))
    check_stage("features, schedule or packing", problem, Recipe(learned, 0))
    check_stage("nqt, projection or widening", problem, Recipe(learned, 2, "matched_filter"))
    modules = "preconditioned, linearisation, slacks, response, gradients or newton"
    check_stage(modules, problem, Recipe(perturbed("preconditioned", 2), 2))
    check_stage("refine or newton", problem, Recipe(learned, 0, effort=BRIEF))
    check_stage("restarts or recipe", problem, Recipe(plain, 0, effort=Effort(1), second_effort=BRIEF))


def test_the_late_layers_of_a_refinement_in_sectors_are_those_of_pytorch(perturbed):
    check_stage("refine", PROBLEMS["cells"], Recipe(perturbed(), 0, effort=Effort(FREE_LAYERS + 4)))


@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
def test_networks_of_revision_1_give_the_design_that_pytorch_does(perturbed, layer):
    check_stage("packing or gradients", PROBLEMS["the paper's"], Recipe(perturbed(layer, 3, revision=1), 3))


def test_only_problems_that_need_it_take_a_wider_kernel(perturbed):
    recipe = Recipe(perturbed(), 3, effort=BRIEF)
    scopes = {name: scope_of(recipe, whole_piece(problem).kind) for name, problem in PROBLEMS.items()}
    narrow = {name: scope for name, scope in scopes.items() if scope is not Scope.GENERAL}
    common = dict.fromkeys(["the paper's", "scarce antennas", "floors and error"], Scope.COMMON)
    assert narrow == common | {"cells": Scope.CELLS}


@pytest.mark.parametrize("features", MIXTURES[:2] + MIXTURES[-1:], ids="+".join)
def test_a_wide_instance_gets_the_same_bits_alone_and_in_any_lane(perturbed, features):
    problem, recipe = wide_problem(2, *features, count=40), Recipe(perturbed(), 1, "regularised", BRIEF, BRIEF)
    together = run(problem, recipe, "compiled")
    for rows in ([0], [39, 3, 21]):
        part = run(problem.select(rows), recipe, "compiled")
        np.testing.assert_array_equal(part.beams, together.beams[rows])
        np.testing.assert_array_equal(part.iterations, together.iterations[rows])
