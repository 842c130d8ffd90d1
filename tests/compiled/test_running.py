"""Lanes, threads, memory and the cache."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
from geometries import MIXTURES, gaussian, wide_problem
from numba import config, njit
from numba.core.codegen import JITCPUCodegen

from unfolded_isac import Problem, solve
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.compiled import cache as kernel_cache
from unfolded_isac.compiled import elementary, entry, runner, threads
from unfolded_isac.compiled.arena import open_arena, reals
from unfolded_isac.compiled.lanes import convert, imag, real
from unfolded_isac.compiled.tables import get_lane
from unfolded_isac.methods import backends
from unfolded_isac.methods.networks import find_network
from unfolded_isac.methods.pieces import whole_piece
from unfolded_isac.methods.settings import Engine
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.piece import Piece
from unfolded_isac.system.simulation.scenario import Scenario

PROBLEM = Scenario(antennas=8, targets=2).draw(np.random.default_rng(0), 50)
UNDER_THE_MIRRORS = ("arena", "dense", "elementary", "lanes", "linking", "pool", "results", "tables")
WIDER = [
    {"angle_uncertainty_deg": 2, "elevation_uncertainty_deg": 2},
    {"max_sidelobe_db": 5, "min_rate_bits": 1, "channel_error_variance": 0.1},
    {"eavesdroppers": 30, "max_leakage_bits": None, "antenna_power_mw": 5},
]


@pytest.mark.parametrize("method", ["unfolded", "preconditioned", "auto"])
def test_an_instance_gets_the_same_bits_alone_and_in_any_lane(method):
    together = solve(PROBLEM, method)
    for rows in ([0], [21], [49, 3, 21]):
        np.testing.assert_array_equal(solve(PROBLEM.select(rows), method).beams, together.beams[rows])


def test_threads_and_pieces_change_nothing(monkeypatch):
    one = solve(PROBLEM, "unfolded")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "BRIEF_BYTES", 1)
    many = solve(PROBLEM, "unfolded")
    np.testing.assert_array_equal(many.beams, one.beams)
    np.testing.assert_array_equal(many.score, one.score)


def test_an_interrupt_stops_a_kernel_that_is_still_in_its_first_tile(monkeypatch):
    real_wait, ended = threads.wait, []

    def interrupted(helpers, seconds):
        ended.extend(helpers)
        if seconds == threads.WAKE_SECONDS:
            real_wait(helpers, 0.05)
            raise KeyboardInterrupt
        return real_wait(helpers, seconds)

    monkeypatch.setattr(threads, "wait", interrupted)
    monkeypatch.setattr(threads, "BRIEF_BYTES", 0)
    piece, endless = whole_piece(PROBLEM), Recipe(find_network("unfolded", None), 0, effort=Effort(10**9))
    with pytest.raises(KeyboardInterrupt):
        backends.prepare_network(endless, piece.kind, Engine("compiled")).run(piece, None)
    assert all(isinstance(helper.exception(), MemoryError) for helper in ended)


def test_the_layout_of_the_channels_does_not_matter():
    frozen, tensor = PROBLEM.channels.copy(), torch.tensor(PROBLEM.channels.conj()).conj()
    frozen.flags.writeable = False
    strided = np.repeat(PROBLEM.channels, 2, -1)[..., ::2]
    expected = solve(PROBLEM, "unfolded").beams
    for channels in (np.asfortranarray(PROBLEM.channels), strided, frozen, tensor):
        np.testing.assert_array_equal(solve(replace(PROBLEM, channels=channels), "unfolded").beams, expected)


@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_bound_on_working_memory_holds_at_the_corners(perturbed, monkeypatch, layer, dtype):
    monkeypatch.setattr(threads, "working_memory", lambda size: np.empty(size, np.uint8))
    sizes = [(1, 1, 0), (1, 1, 12), (1, 300, 0), (1, 40, 12), (20, 1, 0), (20, 24, 0), (20, 40, 4), (8, 2, 8)]
    scenarios = [Scenario(antennas, users, targets, separation_deg=5) for users, antennas, targets in sizes]
    for antennas, users in ((1, 1), (2, 12), (24, 1), (24, 6)):
        scenarios += [Scenario(antennas, users, 2, **wider) for wider in WIDER]
    for network in (perturbed(layer, 0, hidden=1), perturbed(layer, 40, hidden=1), perturbed(layer, 1, hidden=130)):
        for scenario, effort in product(scenarios, (0, 1)):
            problem = scenario.draw(np.random.default_rng(0), 1)
            recipe = Recipe(network, network.layers, effort=Effort(effort))
            piece = Piece(replace(problem, channels=problem.channels.astype(dtype)))
            design = backends.prepare_network(recipe, piece.kind, Engine("compiled")).run(piece, None)
            assert np.isfinite(design.beams).all()


@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
def test_the_bound_on_working_memory_holds_for_the_wider_problem(perturbed, monkeypatch, layer):
    monkeypatch.setattr(threads, "working_memory", lambda size: np.empty(size, np.uint8))
    rng = np.random.default_rng(0)
    problems = [wide_problem(0, *features, antennas=antennas) for features in MIXTURES for antennas in (12, 40)]
    problems += [
        wide_problem(0, noise_beams=30, antennas=40),
        replace(wide_problem(0, "unknown_elevation", "slants"), target_angles_deg=np.linspace(-60, 60, 6)),
        wide_problem(0, eavesdropper_channels=gaussian(rng, 1, 1, 60, 12)),
        wide_problem(0, "uncapped", "max_min", eavesdropper_channels=gaussian(rng, 1, 100, 2, 12)),
        Problem(gaussian(rng, 1, 6, 24, 4), [30.0], 1.0),
        Problem(gaussian(rng, 1, 2, 4), [30.0], 1.0, element_feed=gaussian(rng, 200, 4), angle_uncertainty_deg=0.1),
    ]
    recipe, engine = Recipe(perturbed(layer, 1, hidden=1), 1, "regularised", Effort(1), Effort(1)), Engine("compiled")
    for problem, dtype in product(problems, (np.complex64, np.complex128)):
        piece = whole_piece(replace(problem, channels=problem.channels.astype(dtype)))
        assert np.isfinite(backends.prepare_network(recipe, piece.kind, engine).run(piece, None).beams).all()


def test_too_little_working_memory_is_an_error_and_not_a_crash(monkeypatch):
    monkeypatch.setattr(threads, "working_memory", lambda size: np.empty(size // 20, np.uint8))
    with pytest.raises(MemoryError, match="arena"):
        solve(PROBLEM, "unfolded")


def test_without_numba_the_default_warns_once_and_runs_in_pytorch():
    code = (
        "import numpy as np, unfolded_isac as u\n"
        "problems = [u.Problem(np.eye(2, 8, dtype=kind), [], 1.0) for kind in ('c8', 'c16')]\n"
        "print(*(u.solve(problem).feasible for problem in problems))\n"
        "u.solve(problems[0], backend='compiled')"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    assert child.stdout == "True True\n"
    assert child.stderr.count("run in PyTorch") == 1
    assert "backend: the compiled kernel cannot be built here (RuntimeError: NUMBA_DISABLE_JIT" in child.stderr


@pytest.mark.usefixtures("forget_prepared")
def test_a_compiler_that_fails_leaves_the_work_to_pytorch(monkeypatch):
    monkeypatch.setattr(runner, "entry", lambda *_: 1 / 0)
    monkeypatch.setattr(backends, "_warn_once", cache(backends._warn_once.__wrapped__))
    with pytest.warns(RuntimeWarning, match="run in PyTorch"):
        design = solve(PROBLEM, "unfolded")
    np.testing.assert_array_equal(design.beams, solve(PROBLEM, "unfolded", backend="torch").beams)


def doubled(x):
    return 2 * x


def was_cached(digest="of the source"):
    function = njit(doubled)
    function._cache = kernel_cache.KernelCache(doubled, digest)
    assert function(4) == 8
    return bool(function.stats.cache_hits)


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-9], lambda data: data[:40] + data[:39:-1]])
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    assert [was_cached(), was_cached()] == [False, True]
    (file,) = tmp_path.rglob("*.bin")
    file.write_bytes(damage(file.read_bytes()))
    assert [was_cached(), was_cached()] == [False, True]


def test_code_for_another_width_processor_or_source_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    assert [was_cached(), was_cached(), was_cached("of another source")] == [False, True, False]
    monkeypatch.setattr(kernel_cache, "WIDTH", 2 * kernel_cache.WIDTH)
    assert [was_cached(), was_cached()] == [False, True]
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("x86_64", "generic", "+another"))
    assert [was_cached(), was_cached()] == [False, True]


def test_the_digest_covers_every_mirror_and_the_constants_that_it_imports(monkeypatch):
    digests = {kernel_cache.source_digest(entry.__name__)}
    mirrors = [module for name, module in sys.modules.items() if name.startswith("unfolded_isac.compiled.mirror.")]
    mirrors += [sys.modules[f"unfolded_isac.compiled.{name}"] for name in UNDER_THE_MIRRORS]
    for module in mirrors:
        monkeypatch.setattr(module, "SMALL", 0.5, raising=False)
        digests.add(kernel_cache.source_digest(entry.__name__))
    assert len(digests) == len(mirrors) + 1


def test_first_calls_from_several_threads_each_find_their_own_kernel_on_disk():
    for dtype in (np.complex64, np.complex128):
        solve(replace(PROBLEM, channels=PROBLEM.channels.astype(dtype)), "unfolded")
    code = (
        "import numpy as np, sys, unfolded_isac as u\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "assert not {'numba', 'lightning', 'hydra', 'matplotlib'} & set(sys.modules)\n"
        "def first(kind): return u.solve(u.Problem(np.eye(2, 8, dtype=kind), [], 1.0), backend='compiled').feasible\n"
        "print(*ThreadPoolExecutor(4).map(first, ['c8', 'c16'] * 2))"
    )
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (child.stdout, child.stderr) == ("True True True True\n", "")


@njit
def elementary_functions(values):
    memory, out = np.empty(4096, np.uint8), np.empty((6, len(values)))
    table = reals(open_arena(memory, values), 6, 1)
    for i, value in enumerate(values):
        x = convert(value, table)
        table[0], table[1], table[2] = elementary.exp(-x), elementary.log(x), elementary.log1p(x)
        table[3], table[4], table[5] = elementary.expm1(x), real(elementary.phasor(x)), imag(elementary.phasor(x))
        for row in range(6):
            out[row, i] = get_lane(table, row, 0, 7)
    return out, memory


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-6), (np.float64, 1e-10)])
def test_the_elementary_functions_agree_with_numpy(dtype, tolerance):
    values = np.geomspace(1e-12, 60, 500).astype(dtype)
    found, x = elementary_functions(values)[0], values.astype(float)
    np.testing.assert_allclose(found[:3], [np.exp(-x), np.log(x), np.log1p(x)], rtol=tolerance)
    if dtype == np.float64:  # the kernel uses these in double precision only
        np.testing.assert_allclose(found[3], np.expm1(x), rtol=tolerance)
        np.testing.assert_allclose(found[4] + 1j * found[5], np.exp(2j * np.pi * (x % 1)), atol=1e-14)
