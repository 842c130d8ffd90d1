"""How much arithmetic a kernel does, and how much one core can do."""

import time

import numpy as np
from numba import njit

from unfolded_isac.algorithm.nqt import SWEEPS
from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.compiled.arena import open_arena, reals
from unfolded_isac.compiled.lanes import WIDTH, convert
from unfolded_isac.compiled.linking import OPTIONS
from unfolded_isac.compiled.tables import get_lane, set_lane
from unfolded_isac.network.features import FEATURES
from unfolded_isac.network.steps import LAYER_OUTPUTS, NUDGE_OUTPUTS
from unfolded_isac.network.unrolled import Network

_STEPS = 2_000_000


def count_flops(network: Network, users: int, antennas: int, targets: int) -> float:
    """The operations in the products and solves of one instance of the paper's problem, without element-wise work."""
    rows, columns, hidden = users + 3 * targets, users + 1, network.hidden
    size, (of_user, of_pair, of_scene) = min(rows, antennas), FEATURES[network.revision]
    lengths = np.minimum(np.arange(1, rows + 1), size)  # the rows are triangular
    h, a, gram = lengths[:users].sum(), lengths[users:].sum(), (lengths * (lengths + 1) / 2).sum()

    # Multiply-adds: complex ones, then real ones.
    products = antennas * (rows * size + 2 * size * columns + rows * columns)
    products += (ROUNDS + 1) * (gram + size**3 / 6 + users * size**2 + (h + a) * (users + columns))
    heads = ROUNDS * np.array(NUDGE_OUTPUTS) + network.layers * np.array(LAYER_OUTPUTS)
    plain = hidden * heads @ [users, 2 * targets] + (ROUNDS + 1) * hidden * (
        users * (of_user + hidden) + 2 * targets * (of_pair + hidden) + 2 * (2 * hidden + of_scene)
    )
    if network.layer == "nqt":
        products += network.layers * (2 * users * h + (2 * SWEEPS + 1) * a * columns)
    else:
        unknowns = users * (targets + 2) + 3 * targets + 2
        products += network.layers * (gram + size**3 / 3 + rows * (h + a) / 2 + users * size**2 + 3 * (h + a) * columns)
        plain += network.layers * (5 * rows**2 * users / 2 + unknowns**3 / 6)
    return float(8 * products + 2 * plain)


def measure_peak_flops() -> float:
    """One core's single-precision operations a second, in a loop of nothing but fused multiply-adds."""
    memory, values = np.empty(1024, np.uint8), np.linspace(0.1, 0.9, 12, dtype=np.float32)
    seconds = []
    for _ in range(20):
        began = time.perf_counter()
        _multiply_add(memory, values)
        seconds.append(time.perf_counter() - began)
    return 2 * 10 * WIDTH * _STEPS / min(seconds)


@njit(**OPTIONS)
def _multiply_add(memory: np.ndarray, v: np.ndarray) -> float:
    out = reals(open_arena(memory, v), 1, 1)
    a, b, c, d, e = convert(v[0], out), convert(v[1], out), convert(v[2], out), convert(v[3], out), convert(v[4], out)
    f, g, h, i, j = convert(v[5], out), convert(v[6], out), convert(v[7], out), convert(v[8], out), convert(v[9], out)
    x, y = convert(v[10], out), convert(v[11], out)
    out[0] = x
    set_lane(out, 0, 0, 1, v[0])  # unequal lanes, or the compiler would do one and copy it
    x = out[0]
    for _ in range(_STEPS):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    out[0] = a + b + c + d + e + f + g + h + i + j
    return get_lane(out, 0, 0, 0)
