"""Other starts for the instances whose first design is in doubt."""

from unfolded_isac.algorithm.restarts import DROPPED, HUSHED, REVIVED
from unfolded_isac.compiled.lanes import Lane, conj, convert, maximum, minimum, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import column_power
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.mirror.unrolled import matched_scale
from unfolded_isac.compiled.tables import Table, zero


@kernel
def doubted(scene: Scene, rate: Table, settled: Lane) -> Lane:
    if scene.users >= scene.antennas:
        return settled | ~settled
    if scene.antennas >= scene.users + scene.size:
        return ~settled
    lowest = highest = rate[0]
    for k in range(scene.users):
        lowest, highest = minimum(lowest, rate[k]), maximum(highest, rate[k])
    return ~(settled & ((lowest > DROPPED * highest) | ~(highest > 0)))


@kernel
def other_starts(scene: Scene, sent: Table, rate: Table, exchange: Lane) -> None:
    """Turn a design with these rates into the matched filter, or where `exchange` into its other choice of users."""
    users, highest = scene.users, zero(rate)
    for k in range(users):
        highest = maximum(highest, rate[k])
    weakest = highest
    for k in range(users):
        weakest = where(rate[k] < DROPPED * highest, weakest, minimum(weakest, rate[k]))
    noise_power, one = column_power(sent, users), convert(1, rate)
    for k in range(users):
        dropped = rate[k] < DROPPED * highest
        kept = where(exchange & ~dropped, where(rate[k] > weakest, one, HUSHED), 0)
        matched = matched_scale(scene, noise_power, k) * where(exchange, where(dropped, REVIVED * one, 0), 1)
        for m in range(sent.rows):
            sent[m, k] = sent[m, k] * kept + conj(scene.rows[k, m]) * matched
